//! Tables and sparse images made by hand. The suite has those that other tools make.
