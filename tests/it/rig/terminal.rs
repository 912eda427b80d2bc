use std::{
    fs::File,
    io::{Read, Write},
    os::unix::process::CommandExt,
    process::{Child, Command},
    sync::{Arc, Mutex},
};

use nix::{libc, pty::Winsize};

use super::wait_until;

/// A program on a pseudo-terminal of its own.
pub struct Terminal {
    child: Child,
    keyboard: File,
    screen: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    pub fn start(command: &mut Command) -> Self {
        let pty = nix::pty::openpty(&Winsize { ws_row: 40, ws_col: 140, ws_xpixel: 0, ws_ypixel: 0 }, None)
            .unwrap();
        let side = || pty.slave.try_clone().unwrap();
        command.env("TERM", "xterm").stdin(side()).stdout(side()).stderr(side());
        // SAFETY: both calls are async-signal-safe.
        unsafe {
            command.pre_exec(|| {
                libc::setsid();
                libc::ioctl(0, libc::TIOCSCTTY as _, 0);
                Ok(())
            });
        }
        let (keyboard, screen) = (File::from(pty.master), Arc::new(Mutex::new(vec![])));
        let (mut output, shown) = (keyboard.try_clone().unwrap(), screen.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut buffer) {
                shown.lock().unwrap().extend(&buffer[..length]);
            }
        });
        Self { child: command.spawn().unwrap(), keyboard, screen }
    }

    pub fn screen(&self) -> String {
        String::from_utf8_lossy(&self.screen.lock().unwrap()).into()
    }

    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        let mut looks_since_the_end = 0;
        wait_until(text, || {
            looks_since_the_end += usize::from(self.child.try_wait().unwrap().is_some());
            assert!(looks_since_the_end < 100, "it ended without `{text}`:\n{}", self.screen());
            self.screen().contains(text)
        });
    }

    pub fn type_line(&mut self, line: &str) {
        self.keyboard.write_all(format!("{line}\r").as_bytes()).unwrap();
    }

    /// Waits for the last words and the exit code, and returns all that was shown.
    #[track_caller]
    pub fn finish(mut self, last_words: &str, code: i32) -> String {
        self.wait_for(last_words);
        wait_until("it ends", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(code), "{}", self.screen());
        self.screen()
    }
}
