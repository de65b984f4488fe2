mod history;
mod layouts;
mod reference;
mod walk;
