//! The planner on projects that exist only in memory.

mod background;
mod constraints;
mod decisions;
mod hazards;
mod order;
mod project;
mod undo;
