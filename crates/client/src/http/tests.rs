use std::net::Shutdown;
use std::os::unix::net::UnixListener;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use tempfile::TempDir;

use super::*;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n42";

/// What the server does once it has read a request.
#[derive(Clone, Copy)]
enum Step {
    Reply(&'static str),
    ReplyAndClose(&'static str),
    /// It stops writing, and would still read.
    ReplyAndHalfClose(&'static str),
    /// It stops reading, which only a write can find out.
    ReplyAndStopReading(&'static str),
}

/// A server that takes one step for each request, and a client of it.
struct Case {
    directory: TempDir,
    client: KeepAlive,
    /// The number of the connection and the body of each request, sent after its step.
    requests: Receiver<(usize, String)>,
}

impl Case {
    /// After `steps`, every request succeeds.
    fn new(steps: &[Step]) -> Self {
        let directory = TempDir::new().unwrap();
        let listener = UnixListener::bind(directory.path().join("socket")).unwrap();
        let (mut steps, (sender, requests)) = (Vec::from(steps).into_iter(), mpsc::channel());
        std::thread::spawn(move || {
            let mut left_open = Vec::new();
            for (number, stream) in listener.incoming().enumerate() {
                let mut stream = stream.unwrap();
                while let Some(body) = read_request(&stream) {
                    let (reply, shutdown) = match steps.next().unwrap_or(Step::Reply(OK)) {
                        Step::Reply(reply) => (reply, None),
                        Step::ReplyAndClose(reply) => (reply, Some(Shutdown::Both)),
                        Step::ReplyAndHalfClose(reply) => (reply, Some(Shutdown::Write)),
                        Step::ReplyAndStopReading(reply) => (reply, Some(Shutdown::Read)),
                    };
                    stream.write_all(reply.as_bytes()).unwrap();
                    shutdown.inspect(|&how| drop(stream.shutdown(how)));
                    drop(sender.send((number, body)));
                }
                left_open.push(stream);
            }
        });
        Self { directory, client: KeepAlive::default(), requests }
    }

    /// Returns the outcome, and the number of the connection on which the server next read `body`.
    fn post(&mut self, body: &str) -> (Result<u32, String>, usize) {
        let connect = || {
            let stream = UnixStream::connect(self.directory.path().join("socket"))?;
            stream.set_read_timeout(Some(Duration::from_secs(60)))?;
            Ok(stream)
        };
        let outcome = self.client.post(connect, "/", body).map_err(|error| format!("{error:#}"));
        let (connection, read) = self.requests.recv().unwrap();
        assert!(read == body, "the server read an earlier request again");
        (outcome, connection)
    }
}

fn read_request(stream: &UnixStream) -> Option<String> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        reader.read_line(&mut head).ok().filter(|&length| length > 0)?;
    }
    let length = head.trim_end().rsplit(' ').next()?.parse().ok()?;
    serde_json::from_reader(reader.take(length)).ok()
}

#[test]
fn a_connection_is_kept_even_for_a_request_that_takes_many_writes() {
    let mut case = Case::new(&[]);
    for body in ["first", &"x".repeat(2 << 20), "third"] {
        assert_eq!(case.post(body), (Ok(42), 0));
    }
}

#[test]
fn a_connection_that_was_closed_while_idle_is_replaced() {
    for close in [Step::ReplyAndClose, Step::ReplyAndHalfClose, Step::ReplyAndStopReading] {
        let mut case = Case::new(&[close(OK)]);
        assert_eq!(case.post("first"), (Ok(42), 0));
        assert_eq!(case.post("second"), (Ok(42), 1));
    }
}

#[test]
fn a_request_that_was_read_is_not_sent_again() {
    for reply in ["", "HTTP/1.1 200", "nonsense\r\n\r\n", &OK[..OK.len() - 1]] {
        let mut case = Case::new(&[Step::Reply(OK), Step::ReplyAndClose(reply)]);
        assert_eq!(case.post("first"), (Ok(42), 0));
        assert!(case.post("second").0.unwrap_err().contains("drpd did not answer"), "{reply}");
        assert_eq!(case.post("third"), (Ok(42), 1));
    }
}

#[test]
fn a_request_that_times_out_is_not_sent_again() {
    let mut case = Case::new(&[Step::Reply(OK), Step::Reply("")]);
    assert_eq!(case.post("first"), (Ok(42), 0));
    let kept = case.client.stream.as_ref().unwrap();
    kept.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    assert!(case.post("second").0.is_err());
    assert_eq!(case.post("third"), (Ok(42), 1));
}

#[test]
fn a_body_that_is_cut_short_is_an_error_even_if_it_parses() {
    let (outcome, _) = Case::new(&[Step::ReplyAndClose(&OK[..OK.len() - 1])]).post("first");
    assert!(outcome.unwrap_err().ends_with("the response ended after 1 of 2 bytes"));
}

#[test]
fn an_id_cannot_change_the_route() {
    assert_eq!(escape("sha256:0a-_"), "sha256:0a-_");
    assert_eq!(escape("../a?b \r\n"), "%2E%2E%2Fa%3Fb%20%0D%0A");
}
