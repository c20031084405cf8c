//! A relay on loopback between instep and a real server, which fails at a chosen message.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use url::Url;

#[derive(Default)]
struct State {
    sent: AtomicUsize,
    closed: AtomicBool,
}

/// Passes the client's first messages on, and cuts every connection from then on.
pub struct Relay {
    /// The database's URL, by way of the relay.
    pub url: String,
    port: u16,
    state: Arc<State>,
}

impl Relay {
    /// The server gets `messages` messages. The client never hears the answer to the last.
    pub fn to(url: &str, messages: usize) -> Self {
        let (listener, mut url) = (TcpListener::bind("127.0.0.1:0").unwrap(), Url::parse(url).unwrap());
        let (server, port) = (url.socket_addrs(|| None).unwrap()[0], listener.local_addr().unwrap().port());
        let state = Arc::new(State::default());
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.closed.load(SeqCst)) {
                let server = TcpStream::connect(server).unwrap();
                for (from, to, counts) in [(&client, &server, true), (&server, &client, false)] {
                    let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&shared));
                    thread::spawn(move || pump(from, to, &state, messages, counts));
                }
            }
        });
        url.set_port(Some(port)).unwrap();
        Self { url: url.into(), port, state }
    }

    /// How many messages the client has sent.
    pub fn sent(&self) -> usize {
        self.state.sent.load(SeqCst)
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, state: &State, limit: usize, counts: bool) {
    to.set_nodelay(true).unwrap();
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let sent = state.sent.fetch_add(usize::from(counts), SeqCst);
        if sent >= limit || to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    [from, to].iter().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.closed.store(true, SeqCst);
        drop(TcpStream::connect(("127.0.0.1", self.port)));
    }
}
