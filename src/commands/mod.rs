//! Each command, as a function from typed options to a typed report. Nothing here prints or prompts. Those that
//! can run on many databases implement `engine::Command`.

pub mod background;
pub mod check;
pub mod console;
pub mod definitions;
pub mod diff;
pub mod doctor;
pub mod explain;
pub mod history;
pub mod images;
pub mod import;
pub mod inspect;
pub mod models;
pub mod pull;
pub mod rehearse;
pub mod scripts;
pub mod setup;
pub mod squash;
pub mod status;
pub mod sync;
pub mod test;
pub mod undo;
pub mod unlock;
