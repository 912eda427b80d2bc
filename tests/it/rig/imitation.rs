//! A loopback relay that makes mongod pass for another server, or for one behind a proxy that cuts connections.

use std::{
    io::Write,
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use mongodb::bson::{Document, doc};

use super::{Project, proxy::read_message};

const OP_MSG: [u8; 4] = 2013_i32.to_le_bytes();
/// The header, the flags and the kind of the first section.
const BODY: usize = 21;

pub enum Answer {
    Pass,
    Reply(Document),
    /// The client loses its connection, before the server has the command or after.
    Cut {
        is_delivered: bool,
    },
    /// The server has the command, and the client never hears of it again.
    Silence,
}

impl Answer {
    /// As Atlas Free and Flex do.
    pub fn refusal() -> Self {
        Self::Reply(
            doc! { "ok": 0, "errmsg": "not allowed in this tier", "code": 8000, "codeName": "AtlasError" },
        )
    }

    pub fn cursor(found: Vec<Document>) -> Self {
        Self::Reply(doc! { "cursor": { "id": 0_i64, "ns": "a.b", "firstBatch": found }, "ok": 1 })
    }
}

/// The command's name, or for an aggregation that of its first stage.
pub fn name_of(command: &Document) -> &str {
    let stage = command.get_array("pipeline").ok().and_then(|stages| stages.first()?.as_document());
    stage.filter(|_| command.contains_key("aggregate")).unwrap_or(command).keys().next().unwrap()
}

pub struct Imitation {
    pub port: u16,
    commands: Arc<Mutex<Vec<Document>>>,
    is_closed: Arc<AtomicBool>,
}

impl Imitation {
    /// Points the project at it. `rewrite` gets each reply of the real server.
    pub fn before(
        project: &Project,
        answer: impl Fn(&Document) -> Answer + Send + Sync + 'static,
        rewrite: fn(&mut Document),
    ) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), project.port);
        let port = listener.local_addr().unwrap().port();
        project.edit("../.mirirc", &format!(":{server}/"), &format!(":{port}/"));
        let imitation = Self { port, commands: Arc::default(), is_closed: Arc::default() };
        let (commands, is_closed) = (imitation.commands.clone(), imitation.is_closed.clone());
        let answer = Arc::new(move |command: &Document| {
            commands.lock().unwrap().push(command.clone());
            answer(command)
        });
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !is_closed.load(SeqCst)) {
                let (answer, upstream) = (answer.clone(), TcpStream::connect(("127.0.0.1", server)).unwrap());
                thread::spawn(move || {
                    let is_mute = AtomicBool::new(false);
                    thread::scope(|scope| {
                        scope.spawn(|| {
                            let _ = replies(&upstream, &client, rewrite, &is_mute);
                            client.shutdown(Shutdown::Both)
                        });
                        let _ = requests(&client, &upstream, &*answer, &is_mute);
                        let _ = upstream.shutdown(Shutdown::Both);
                    });
                });
            }
        });
        imitation
    }

    pub fn sent(&self, name: &str) -> Vec<Document> {
        self.commands.lock().unwrap().iter().filter(|command| name_of(command) == name).cloned().collect()
    }
}

impl Drop for Imitation {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

pub(super) fn body(message: &[u8]) -> Option<Document> {
    (message[12..16] == OP_MSG && message[BODY - 1] == 0)
        .then(|| Document::from_reader(&message[BODY..]).unwrap())
}

fn with_body(start: &[u8], body: &Document) -> Vec<u8> {
    let mut message = start[..BODY].to_vec();
    body.to_writer(&mut message).unwrap();
    let length = message.len() as u32;
    message[..4].copy_from_slice(&length.to_le_bytes());
    message
}

pub(super) fn reply_to(
    mut request: Vec<u8>,
    reply: &Document,
    mut client: &TcpStream,
) -> std::io::Result<()> {
    request.copy_within(4..8, 8);
    request[16..20].fill(0);
    client.write_all(&with_body(&request, reply))
}

fn requests(
    client: &TcpStream,
    mut server: &TcpStream,
    answer: &impl Fn(&Document) -> Answer,
    is_mute: &AtomicBool,
) -> std::io::Result<()> {
    server.set_nodelay(true)?;
    loop {
        let message = read_message(client)?;
        match body(&message).map_or(Answer::Pass, |command| answer(&command)) {
            Answer::Pass => server.write_all(&message)?,
            Answer::Reply(reply) => reply_to(message, &reply, client)?,
            Answer::Cut { is_delivered } => {
                is_mute.store(true, SeqCst);
                server.write_all(if is_delivered { &message } else { &[] })?;
                thread::sleep(std::time::Duration::from_millis(200));
                return Ok(());
            }
            Answer::Silence => {
                is_mute.store(true, SeqCst);
                server.write_all(&message)?
            }
        }
    }
}

fn replies(
    server: &TcpStream,
    mut client: &TcpStream,
    rewrite: fn(&mut Document),
    is_mute: &AtomicBool,
) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    loop {
        let mut message = read_message(server)?;
        if let Some(mut reply) = body(&message) {
            rewrite(&mut reply);
            message = with_body(&message, &reply);
        }
        client.write_all(if is_mute.load(SeqCst) { &[] } else { &message })?;
    }
}
