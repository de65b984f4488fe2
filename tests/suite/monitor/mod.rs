mod events;
mod history;
mod plan;
mod watch;
