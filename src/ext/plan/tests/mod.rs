//! Tests of the planner that write no image and need no outside tool.

mod choices;
mod forms;
mod properties;
mod support;
