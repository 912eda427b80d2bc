//! What scripts print: passed on as it comes, and kept, capped and masked, for the journal.

use std::os::fd::AsFd;

use tokio::net::unix::pipe;

use crate::text::Mask;

const JOURNAL_CAP: usize = 8 << 10;

pub struct Output {
    pipe: pipe::Receiver,
    is_closed: bool,
    /// The start of a character whose end is still to come.
    partial: Vec<u8>,
    kept: String,
    mask: Mask,
}

impl Output {
    pub fn new(pipe: pipe::Receiver, mask: Mask) -> Self {
        Self { pipe, is_closed: false, partial: vec![], kept: String::new(), mask }
    }

    /// Waits for more text. Safe to cancel.
    pub async fn next(&mut self) -> String {
        let mut buffer = [0; 8192];
        while !self.is_closed {
            match self.pipe.readable().await.and_then(|()| self.pipe.try_read(&mut buffer)) {
                Ok(length @ 1..) => return self.accept(&buffer[..length]),
                Err(cause) if cause.kind() == std::io::ErrorKind::WouldBlock => {}
                _ => self.is_closed = true,
            }
        }
        std::future::pending().await
    }

    /// Reads what is in the pipe now. Node writes to pipes synchronously, so after a reply this is everything
    /// that the call printed. The read bypasses tokio, which may not have seen the pipe become readable yet.
    pub fn drain(&mut self) -> String {
        let (mut text, mut buffer) = (String::new(), [0; 8192]);
        // The loop is bounded, in case a child of the script prints without end.
        while let (true, Ok(length @ 1..)) =
            (text.len() < 1 << 20, nix::unistd::read(self.pipe.as_fd(), &mut buffer))
        {
            text += &self.accept(&buffer[..length]);
        }
        text
    }

    fn accept(&mut self, bytes: &[u8]) -> String {
        self.partial.extend_from_slice(bytes);
        let unfinished = self.partial.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        let rest = self.partial.split_off(self.partial.len() - unfinished);
        let text = String::from_utf8_lossy(&std::mem::replace(&mut self.partial, rest)).into_owned();
        if self.kept.len() <= JOURNAL_CAP + self.mask.reach() {
            self.kept += &text;
        }
        text
    }

    /// Takes the output that has been kept since the last call, masked and capped.
    pub fn take(&mut self) -> String {
        let kept = std::mem::take(&mut self.kept);
        if kept.len() <= JOURNAL_CAP {
            return self.mask.apply(&kept);
        }
        // A secret that the cap would cut in two is masked in the longer text only, so the two
        // maskings agree just as far as it is safe to keep.
        let (whole, cut) =
            (self.mask.apply(&kept), self.mask.apply(&kept[..kept.floor_char_boundary(JOURNAL_CAP)]));
        let safe: String =
            whole.chars().zip(cut.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect();
        format!("{safe}\n… (cut at 8 KiB)\n")
    }
}
