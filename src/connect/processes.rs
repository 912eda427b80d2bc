//! Signals and child processes.

use std::io;

use nix::{
    sys::signal::{SigHandler, Signal, kill, signal},
    unistd::Pid,
};
use tokio::process::Command;

/// Ignores SIGINT and SIGTERM in a child. Ctrl-C reaches the whole process group, and the tunnel must last
/// until the step is in the journal.
pub fn outlive_group_signals() -> io::Result<()> {
    for ignored in [Signal::SIGINT, Signal::SIGTERM] {
        // SAFETY: ignoring a signal runs no code.
        unsafe { signal(ignored, SigHandler::SigIgn) }?;
    }
    Ok(())
}

/// Kills a process and its descendants, such as the ssh of a jump host, which would keep waiting for a silent
/// server. They share miri's process group so that they can prompt, and so are found through `/proc`. Without
/// `/proc`, they end when their connection does.
pub fn kill_with_children(pid: u32) {
    let children = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    let _ = kill(Pid::from_raw(pid as i32), Signal::SIGKILL);
    children.split_whitespace().filter_map(|child| child.parse().ok()).for_each(kill_with_children);
}

/// Has the kernel kill the child when miri dies, where the kernel can.
pub fn die_with_parent(_command: &mut Command) {
    #[cfg(target_os = "linux")]
    // SAFETY: `prctl` is async-signal-safe.
    unsafe {
        _command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?));
    }
}
