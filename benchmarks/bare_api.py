"""A baseline: a FastAPI route that inserts one row, as durably as freqclear does."""

import json
import os
from typing import Any

import sqlalchemy as sa
from fastapi import FastAPI

from freqclear.db.database import Database

app = FastAPI()
database = Database(os.environ["FREQCLEAR_DATABASE_URL"])
rows = sa.Table("bare", sa.MetaData(), sa.Column("document", sa.Text))
rows.create(database.engine, checkfirst=True)


@app.post("/rows", status_code=201)
def insert(document: dict[str, Any]) -> None:
    with database.writing() as connection:
        connection.execute(rows.insert(), {"document": json.dumps(document)})
