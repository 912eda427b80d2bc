//! Plain values that every layer shares, and what miri knows about MongoDB. Nothing here does I/O.

pub mod agreement;
mod collection;
pub mod footprint;
pub mod mongodb_commands;
pub mod script_id;
mod search_index;
pub mod shell_methods;
mod status;
pub mod stored;
pub mod values;

pub use self::{
    collection::{Collection, SERVER_DATABASES},
    script_id::{Kind, ScriptId},
    search_index::{SearchChange, SearchIndex},
    status::Status,
};
