//! PostgreSQL, for any number of replicas. An advisory lock orders their writes.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_web::Roots;
use postgres::fallible_iterator::FallibleIterator as _;
use postgres::types::{ToSql, Type};
use postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Cell, Engine, Given, Row, signed};

/// After this long, a server that does not answer is taken to be gone.
const SERVER_TIMEOUT: Duration = Duration::from_secs(5);

/// A replica that hangs must not keep the lock, and a plan that was made for an empty table must
/// serve for a large one. A commit is never left unsynced, whatever the server's default.
const SETTINGS: &str = "SET idle_in_transaction_session_timeout = '10s'; SET statement_timeout = '30s';
    SET enable_seqscan = off; SET jit = off; SET client_min_messages = warning;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub struct Address {
    config: Config,
    tls: MakeRustlsConnect,
}

pub struct Connection {
    client: Client,
    prepared: HashMap<String, Statement>,
    is_listening: bool,
}

impl Address {
    pub fn new(url: &str, Roots(roots): Roots) -> Result<Self> {
        // The error does not repeat the URL, which may hold a password.
        let mut config: Config = url.parse().context("`database` is not a PostgreSQL URL")?;
        config.connect_timeout(SERVER_TIMEOUT).tcp_user_timeout(SERVER_TIMEOUT);
        config
            .keepalives_idle(SERVER_TIMEOUT)
            .keepalives_interval(SERVER_TIMEOUT)
            .application_name("drpd");
        let mut trusted = rustls::RootCertStore::empty();
        trusted.add_parsable_certificates(roots);
        let tls = rustls::ClientConfig::builder_with_provider(drp_web::cryptography())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(trusted)
            .with_no_client_auth();
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }

    pub fn connect(&self) -> Result<Connection> {
        let mut client = self.config.connect(self.tls.clone())?;
        client.batch_execute(SETTINGS)?;
        let facts =
            client.query_one("SELECT pg_is_in_recovery(), current_setting('fsync') = 'on'", &[])?;
        ensure!(
            !facts.try_get::<_, bool>(0)?,
            "it is a standby, whose lag hosts would take for a rollback; name the primary"
        );
        ensure!(
            facts.try_get::<_, bool>(1)?,
            "it runs with `fsync` off, and would lose acknowledged entries; turn that on"
        );
        // After a restart, a commit can be seen that no standby has yet. This waits until one has.
        client.batch_execute("SELECT pg_logical_emit_message(true, 'drp', '')")?;
        Ok(Connection { client, prepared: HashMap::new(), is_listening: false })
    }
}

impl Connection {
    fn run(&mut self, text: &str, values: &[&(dyn ToSql + Sync)]) -> Result<Vec<postgres::Row>> {
        if !self.prepared.contains_key(text) {
            self.prepared.insert(text.to_owned(), self.client.prepare(text)?);
        }
        Ok(self.client.query(&self.prepared[text], values)?)
    }
}

impl Engine for Connection {
    fn dialect(&self) -> [&'static str; 2] {
        ["BYTEA", "COLLATE \"C\""]
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        Ok(self.client.batch_execute(statements)?)
    }

    fn query(&mut self, statement: &str, given: &[Given<'_>]) -> Result<Vec<Vec<Cell>>> {
        let values = Vec::from_iter(given.iter().map(|given| -> Box<dyn ToSql + Sync> {
            match given {
                Given::Number(number) => Box::new(signed(*number)),
                Given::Text(text) => Box::new(*text),
                Given::Numbers(list) => Box::new(Vec::from_iter(list.iter().copied().map(signed))),
                Given::Texts(list) => Box::new(*list),
            }
        }));
        let rows = self.run(statement, &Vec::from_iter(values.iter().map(Box::as_ref)))?;
        rows.iter().map(|row| (0..row.len()).map(|column| cell(row, column)).collect()).collect()
    }

    fn insert(&mut self, rows: &[Row]) -> Result<()> {
        fn column<'a, T>(rows: &'a [Row], pick: impl Fn(&'a Row) -> T) -> Vec<T> {
            rows.iter().map(pick).collect()
        }
        let statement = "INSERT INTO drp_entries
            SELECT * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::text[], $5::text[], $6::bytea[])";
        self.run(
            statement,
            &[
                &column(rows, |row| signed(row.sequence)),
                &column(rows, |row| &row.kind),
                &column(rows, |row| &row.subject),
                &column(rows, |row| &row.entry),
                &column(rows, |row| &row.payload),
                &column(rows, |row| &row.hashes),
            ],
        )
        .map(drop)
    }

    /// At this level, each later statement sees all that was committed before the lock was had.
    fn begin(&mut self) -> Result<()> {
        self.script(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(x'647270'::int)",
        )
    }

    fn commit(&mut self, notify: bool) -> Result<()> {
        self.script(if notify { "NOTIFY drp_revocations; COMMIT" } else { "COMMIT" })
    }

    fn wait(&mut self, limit: Duration) -> Result<()> {
        // The first returns at once, so that the caller looks again while it is listening.
        if !std::mem::replace(&mut self.is_listening, true) {
            return self.script("LISTEN drp_revocations");
        }
        let mut notifications = self.client.notifications();
        notifications.timeout_iter(limit).next()?;
        Ok(notifications.iter().count().map(drop)?)
    }
}

fn cell(row: &postgres::Row, column: usize) -> Result<Cell> {
    let cell = match *row.columns()[column].type_() {
        Type::INT8 => row.try_get::<_, i64>(column)?.try_into().ok().map(Cell::Number),
        Type::BYTEA => row.try_get::<_, Option<_>>(column)?.map(Cell::Bytes),
        _ => row.try_get::<_, Option<_>>(column)?.map(Cell::Text),
    };
    Ok(cell.unwrap_or(Cell::Null))
}
