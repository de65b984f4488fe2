mod events;
mod growing;
mod history;
mod plan;
mod watch;
