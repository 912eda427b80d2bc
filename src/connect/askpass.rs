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

/// Set for ssh alone. A miri that sees it was started by ssh as its askpass program.
pub const SOCKET_VARIABLE: &str = "_MIRI_ASKPASS_SOCKET";

/// The asking side. An empty answer is a refusal.
pub fn ask(socket: &Path, question: &str) -> io::Result<String> {
    let mut stream = std::os::unix::net::UnixStream::connect(socket)?;
    stream.write_all(question.as_bytes())?;
    stream.shutdown(std::net::Shutdown::Write)?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    Ok(answer)
}

/// The answering side. It answers for passphrases only, so it can never accept a host key.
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
