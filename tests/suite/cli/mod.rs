mod help;
#[cfg(unix)]
mod inspect;
mod tables;
