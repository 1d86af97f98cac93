//! A web service on loopback that has fixed answers.

use std::collections::BTreeMap;
use std::io::{Read as _, Write as _};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

#[derive(Clone, Default)]
pub struct Service {
    pub url: String,
    answers: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    asked: Arc<Mutex<Vec<String>>>,
    throttled: Arc<Mutex<u32>>,
}

impl Service {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let service =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), ..Self::default() };
        let own = service.clone();
        std::thread::spawn(move || {
            listener.incoming().for_each(|stream| drop(own.answer(stream.unwrap())))
        });
        service
    }

    /// Each of `headers` ends in CR LF.
    pub fn set(&self, path: &str, headers: &str, body: impl AsRef<[u8]>) {
        let head =
            format!("HTTP/1.1 200 OK\r\n{headers}Content-Length: {}\r\n\r\n", body.as_ref().len());
        self.answers
            .lock()
            .unwrap()
            .insert(path.to_owned(), [head.as_bytes(), body.as_ref()].concat());
    }

    /// Turns this many requests away as too soon.
    pub fn throttle(&self, requests: u32) {
        *self.throttled.lock().unwrap() = requests;
    }

    pub fn clear(&self) {
        self.answers.lock().unwrap().clear();
    }

    /// The paths that were asked for since the last call.
    pub fn asked(&self) -> Vec<String> {
        std::mem::take(&mut self.asked.lock().unwrap())
    }

    fn answer(&self, mut stream: TcpStream) -> Option<TcpStream> {
        let head = String::from_utf8(read_head(&mut stream)?).ok()?;
        let path = head.split(' ').nth(1)?;
        self.asked.lock().unwrap().push(path.to_owned());
        let throttled = &mut *self.throttled.lock().unwrap();
        if *throttled > 0 {
            *throttled -= 1;
            return stream
                .write_all(b"HTTP/1.1 429 Too Soon\r\nRetry-After: 0\r\n\r\n")
                .ok()
                .and(Some(stream));
        }
        let (answers, unknown) = (self.answers.lock().unwrap(), b"HTTP/1.1 404 Not Found\r\n\r\n");
        stream.write_all(answers.get(path).map_or(unknown, Vec::as_slice)).ok().and(Some(stream))
    }
}

pub fn read_head(stream: &mut TcpStream) -> Option<Vec<u8>> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(0);
        stream.read_exact(std::slice::from_mut(head.last_mut()?)).ok()?;
    }
    Some(head)
}
