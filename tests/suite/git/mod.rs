mod cherry;
mod history;
mod layouts;
mod patches;
mod reference;
mod walk;
