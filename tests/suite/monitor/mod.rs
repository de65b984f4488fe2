mod events;
mod growing;
mod history;
#[cfg(unix)]
mod plan;
mod saved_state;
#[cfg(target_os = "linux")]
mod twins;
#[cfg(unix)]
mod watch;
