mod events;
mod growing;
mod history;
#[cfg(unix)]
mod plan;
#[cfg(unix)]
mod watch;
