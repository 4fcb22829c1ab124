"""What the operator must buy: each need consumes goods, prices them and checks the awards."""
