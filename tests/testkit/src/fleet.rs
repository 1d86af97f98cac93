//! A shared log as real processes of `drpd`, and hosts that follow it with no kernel.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use drp_fleet::cosignature::Witness;
use drp_fleet::{Boot, Client, Follower, Signers};
use drp_ledger::checkpoint::LogVerifier;
use drp_protocol::api::RevokeRequest;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::Revocation;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use drp_web::Roots;
use jiff::Timestamp;
use tempfile::TempDir;

use crate::{Host, Postgres, eventually, openssl, tethered};

/// So high that only a test of them meets one.
const NO_LIMITS: &str = "per_address = 1000000\nper_key = 1000000";

pub struct Fleet {
    /// Its `ca.pem` is the root for every server.
    pub directory: TempDir,
    pub postgres: Option<Postgres>,
    /// Which of its databases has the log.
    pub database: &'static str,
    drpd: PathBuf,
    names: AtomicU32,
}

/// A replica or a witness.
pub struct Server {
    pub url: String,
    command: Command,
    config: PathBuf,
    process: Child,
}

/// A host, as far as the shared log can tell.
pub struct Member {
    pub host: Host,
    pub follower: Follower,
}

impl Fleet {
    pub fn new(drpd: impl Into<PathBuf>, is_on_postgres: bool) -> Self {
        let directory = TempDir::new().unwrap();
        let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -config /dev/null";
        openssl(
            directory.path(),
            &format!(
                "{new} -subj /CN=root -keyout ca.key -out ca.pem -addext basicConstraints=critical,CA:TRUE"
            ),
        );
        openssl(
            directory.path(),
            &format!(
                "{new} -subj /CN=log -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1"
            ),
        );
        let postgres = is_on_postgres.then(|| Postgres::start(directory.path()));
        Self {
            directory,
            postgres,
            database: "postgres",
            drpd: drpd.into(),
            names: AtomicU32::new(0),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn fresh(&self, kind: &str) -> PathBuf {
        self.path(&format!("{kind}-{}", self.names.fetch_add(1, Ordering::Relaxed)))
    }

    fn configure(&self, settings: &str) -> PathBuf {
        let (file, common) = (
            self.fresh("config"),
            "listen = '127.0.0.1:0'\ntls = {certificate = 'server.pem', key = 'server.key'}",
        );
        fs::write(&file, format!("{common}\n{settings}")).unwrap();
        file
    }

    fn log_config(&self, settings: &str) -> PathBuf {
        let database = self
            .postgres
            .as_ref()
            .map(|server| format!("database = '{}'", server.url(self.database)));
        let limits = if settings.contains("per_") { "" } else { NO_LIMITS };
        self.configure(&format!(
            "state_dir = 'log'\nroots = 'ca.pem'\n{}\n{limits}\n{settings}",
            database.unwrap_or_default()
        ))
    }

    fn command(&self, config: &Path, words: &str) -> Command {
        let mut command = tethered(None);
        command.arg(&self.drpd).args(words.split(' ')).arg("--config").arg(config);
        command.current_dir(&self.directory);
        command
    }

    /// What `drpd WORDS` prints with the log's configuration, or its error.
    pub fn drpd(&self, words: &str) -> Result<String, String> {
        run(self.command(&self.log_config(""), words))
    }

    pub fn key(&self) -> LogVerifier {
        self.drpd("log key").unwrap().try_into().unwrap()
    }

    pub fn roots(&self) -> Roots {
        Roots::from_pem(&fs::read_to_string(self.path("ca.pem")).unwrap()).unwrap()
    }

    pub fn replica(&self, settings: &str) -> Server {
        let config = self.log_config(settings);
        Server::start(self.command(&config, "serve-log"), config)
    }

    /// A witness of the log, its key, and the setting with which a replica asks it.
    pub fn witness(&self) -> (Server, Witness, String) {
        let config = self.configure(&format!(
            "state_dir = {:?}\nlogs = ['{}']",
            self.fresh("witness"),
            self.key()
        ));
        let key: Witness =
            run(self.command(&config, "serve-witness --key")).unwrap().parse().unwrap();
        let server = Server::start(self.command(&config, "serve-witness"), config);
        let setting = format!("[[witnesses]]\nurl = '{}'\nkey = '{key}'\n", server.url);
        (server, key, setting)
    }

    pub fn client(&self, replicas: &[&Server]) -> Client {
        self.client_for(replicas, Signers::new(self.key(), Vec::new(), None).unwrap())
    }

    pub fn client_for(&self, replicas: &[&Server], signers: Signers) -> Client {
        Client::new(
            &Vec::from_iter(replicas.iter().map(|one| one.url.clone())),
            Some(&self.roots()),
            signers,
        )
        .unwrap()
    }

    /// A host that is enrolled, as its user is.
    pub fn member(&self, client: Client) -> Member {
        let directory = self.fresh("host");
        fs::create_dir(&directory).unwrap();
        let host = Host::new(&directory, None);
        self.drpd(&format!("log enrol {0}/host.json {0}/signer.pub", directory.display())).unwrap();
        Member {
            follower: Member::follower(&directory, client, Duration::from_secs(3600), "first"),
            host,
        }
    }

    /// The status and the body of the answer. With no body, it is a `GET`.
    pub fn ask(&self, server: &Server, route: &str, body: &str) -> (u16, Vec<u8>) {
        let (agent, url) =
            (drp_web::keeping_client(&self.roots()), format!("{}/{route}", server.url));
        let mut answer =
            if body.is_empty() { agent.get(url).call() } else { agent.post(url).send(body) }
                .unwrap();
        (answer.status().as_u16(), answer.body_mut().read_to_vec().unwrap())
    }

    /// The body of an answer that must be a success.
    #[track_caller]
    pub fn get(&self, server: &Server, route: &str) -> String {
        let (status, body) = self.ask(server, route, "");
        assert_eq!(status, 200, "{route}: {}", String::from_utf8_lossy(&body));
        String::from_utf8(body).unwrap()
    }

    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.postgres.as_ref().unwrap().sql(self.database, statement)
    }
}

fn run(mut command: Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap().trim().to_owned();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

impl Server {
    fn start(mut command: Command, config: PathBuf) -> Self {
        let (url, process) = Self::spawn(&mut command, &config);
        // It keeps its port when it is started again.
        let fixed = fs::read_to_string(&config)
            .unwrap()
            .replace("127.0.0.1:0", url.trim_start_matches("https://"));
        fs::write(&config, fixed).unwrap();
        Self { url, command, config, process }
    }

    fn spawn(command: &mut Command, config: &Path) -> (String, Child) {
        let output = config.with_extension("err");
        let mut process = command.stderr(File::create(&output).unwrap()).spawn().unwrap();
        let url = eventually(|| {
            let (status, said) =
                (process.try_wait().unwrap(), fs::read_to_string(&output).unwrap());
            assert!(status.is_none(), "{said}");
            Some(said.split_once("listening at ")?.1.split_once('\n')?.0.to_owned())
        });
        (url, process)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn kill(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
    }

    pub fn resume(&mut self) {
        self.process = Self::spawn(&mut self.command, &self.config).1;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Member {
    pub fn clock() -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed() + Duration::from_secs(100)
    }

    pub fn follower(directory: &Path, client: Client, max_age: Duration, boot: &str) -> Follower {
        Follower::open(directory, client, max_age, Boot { id: boot.to_owned(), clock: Self::clock })
            .unwrap()
    }

    pub fn update(&self) -> Result<(), Refused> {
        self.follower.update(Duration::ZERO, |_| {})
    }

    /// Issues a receipt, and anchors it.
    #[track_caller]
    pub fn anchored(&self) -> Receipt {
        let receipt = self.host.issue("");
        self.follower.anchor(&receipt, |_| {}).unwrap();
        receipt
    }

    pub fn consume(&self, nonce: &str) -> Result<(), Refused> {
        self.follower.consume(nonce, &self.host.log_key, &self.host.daemon_key)
    }
}

pub fn revocation_of(receipt: &Receipt, key: &SigningKey, cascade: bool) -> RevokeRequest {
    let body = Revocation {
        version: V1,
        revokes: receipt.id(),
        reason: "done".into(),
        revoked_at: Timestamp::now(),
        cascade,
    };
    RevokeRequest {
        revocation: Signed::new(body, key).unwrap(),
        receipt: Some(receipt.to_json().to_string()),
    }
}
