//! Carries ssh's passphrase question to the miri that started it, and the answer back, over a
//! socket in a private folder. The passphrase is in no argument, variable or file.

use std::{
    io::{self, Read, Write},
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixListener,
};

use crate::context::ReadPassphrase;

/// miri sets this variable only for ssh, so a miri process that sees it is running as ssh's askpass program.
pub const SOCKET_VARIABLE: &str = "_MIRI_ASKPASS_SOCKET";

/// Sends ssh's question to the parent miri and returns the answer, which is empty for a refusal.
pub fn ask(socket: &Path, question: &str) -> io::Result<String> {
    let mut stream = std::os::unix::net::UnixStream::connect(socket)?;
    stream.write_all(question.as_bytes())?;
    stream.shutdown(std::net::Shutdown::Write)?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}

/// Answers the questions that `ask` sends. It answers only for passphrases, so it can never accept a host
/// key.
pub async fn serve(listener: &UnixListener, read: Option<ReadPassphrase>, unanswered: &AtomicBool) {
    let mut passphrase = None;
    while let Ok((mut stream, _)) = listener.accept().await {
        let mut question = String::new();
        if stream.read_to_string(&mut question).await.is_err() || !question.starts_with("Enter passphrase") {
            continue;
        }
        if let (None, Some(read)) = (&passphrase, read.clone()) {
            passphrase = tokio::task::spawn_blocking(move || read()).await.ok().flatten();
        }
        match &passphrase {
            Some(passphrase) => drop(stream.write_all(passphrase.as_bytes()).await),
            None => unanswered.store(true, Ordering::Relaxed),
        }
    }
}
