//! SQLite, for a log with one replica.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result};
use rusqlite::types::Value;
use rusqlite::{Connection, params, params_from_iter};
use serde_json::json;

use super::{Cell, Engine, Given, Row, signed};

pub fn connect(path: &Path) -> Result<Connection> {
    let open = || {
        let database = Connection::open(path)?;
        // `FULL` syncs the write-ahead log before a commit returns.
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        rusqlite::Result::<_>::Ok(database)
    };
    open().with_context(|| format!("cannot open {}", path.display()))
}

impl Engine for Connection {
    fn dialect(&self) -> [&'static str; 2] {
        ["BLOB", "COLLATE BINARY"]
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        Ok(self.execute_batch(statements)?)
    }

    fn query(&mut self, statement: &str, given: &[Given<'_>]) -> Result<Vec<Vec<Cell>>> {
        let statement = statement
            .replace("= ANY($1)", "IN (SELECT value FROM json_each($1))")
            .replace('$', "?");
        let values = given.iter().map(|given| match given {
            Given::Number(number) => Value::Integer(signed(*number)),
            Given::Text(text) => Value::Text((*text).to_owned()),
            Given::Numbers(list) => Value::Text(json!(list).to_string()),
            Given::Texts(list) => Value::Text(json!(list).to_string()),
        });
        let mut statement = self.prepare_cached(&statement)?;
        let width = statement.column_count();
        let read =
            |row: &rusqlite::Row<'_>| (0..width).map(|column| row.get(column).map(cell)).collect();
        Ok(statement.query_map(params_from_iter(values), read)?.collect::<Result<_, _>>()?)
    }

    fn insert(&mut self, rows: &[Row]) -> Result<()> {
        let mut statement =
            self.prepare_cached("INSERT INTO drp_entries VALUES (?1, ?2, ?3, ?4, ?5, ?6)")?;
        for Row { sequence, kind, subject, entry, payload, hashes } in rows {
            statement.execute(params![sequence, kind, subject, entry, payload, hashes])?;
        }
        Ok(())
    }

    fn begin(&mut self) -> Result<()> {
        self.script("BEGIN IMMEDIATE")
    }

    /// The one replica tells its own followers.
    fn commit(&mut self, _: bool) -> Result<()> {
        self.script("COMMIT")
    }

    fn wait(&mut self, limit: Duration) -> Result<()> {
        std::thread::sleep(limit);
        Ok(())
    }
}

fn cell(value: Value) -> Cell {
    match value {
        Value::Integer(number) => number.try_into().map_or(Cell::Null, Cell::Number),
        Value::Text(text) => Cell::Text(text),
        Value::Blob(bytes) => Cell::Bytes(bytes),
        Value::Null | Value::Real(_) => Cell::Null,
    }
}
