//! A loopback relay in front of mongod that can add latency, or hold back the nth write.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

pub struct Proxy {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    writes_to_pass: AtomicI64,
    is_holding: AtomicBool,
    /// Whether the held write is to be passed on.
    verdict: Mutex<Option<bool>>,
    is_closed: AtomicBool,
}

impl Proxy {
    #[allow(dead_code, reason = "for the benchmarks")]
    pub fn delaying(server: u16, round_trip: Duration) -> Self {
        Self::start(server, round_trip / 2, i64::MAX)
    }

    /// Passes `writes` inserts, updates and deletes, and holds the next. The lock's `findAndModify`s do not count.
    pub fn holding_after(server: u16, writes: i64) -> Self {
        Self::start(server, Duration::ZERO, writes)
    }

    fn start(server: u16, delay: Duration, writes: i64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(State { writes_to_pass: writes.into(), ..State::default() });
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: state.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.is_closed.load(SeqCst)) {
                let upstream = TcpStream::connect(("127.0.0.1", server)).unwrap();
                let directions = [
                    (client.try_clone().unwrap(), upstream.try_clone().unwrap(), true),
                    (upstream, client, false),
                ];
                for (from, to, is_request) in directions {
                    let state = state.clone();
                    thread::spawn(move || {
                        // A new connection costs a round trip of its own.
                        thread::sleep(if is_request { delay * 2 } else { Duration::ZERO });
                        let _ = relay(&from, &to, delay, is_request.then_some(&state));
                        let _ = to.shutdown(Shutdown::Both);
                    });
                }
            }
        });
        proxy
    }

    pub fn is_holding(&self) -> bool {
        self.state.is_holding.load(SeqCst)
    }

    pub fn release(&self, pass_on: bool) {
        self.state.verdict.lock().unwrap().get_or_insert(pass_on);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.release(false);
        self.state.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn relay(from: &TcpStream, mut to: &TcpStream, delay: Duration, gate: Option<&State>) -> std::io::Result<()> {
    to.set_nodelay(true)?;
    loop {
        let message = read_message(from)?;
        if let Some(gate) =
            gate.filter(|gate| is_write(&message) && gate.writes_to_pass.fetch_sub(1, SeqCst) == 0)
        {
            gate.is_holding.store(true, SeqCst);
            super::wait_until("the held write is released", || gate.verdict.lock().unwrap().is_some());
            if *gate.verdict.lock().unwrap() == Some(false) {
                return Ok(());
            }
        }
        thread::sleep(delay);
        to.write_all(&message)?;
    }
}

pub fn read_message(mut from: &TcpStream) -> std::io::Result<Vec<u8>> {
    let mut message = vec![0; 4];
    from.read_exact(&mut message)?;
    message.resize(u32::from_le_bytes(message[..4].try_into().unwrap()) as usize, 0);
    from.read_exact(&mut message[4..])?;
    Ok(message)
}

/// In an OP_MSG, the command's name is the first key of the body, 26 bytes in.
fn is_write(message: &[u8]) -> bool {
    [&b"insert\0"[..], b"update\0", b"delete\0"]
        .iter()
        .any(|name| message.get(26..).is_some_and(|rest| rest.starts_with(name)))
}
