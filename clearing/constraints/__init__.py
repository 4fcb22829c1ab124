"""What the operator must buy. Each constraint consumes goods, prices them and checks awards."""
