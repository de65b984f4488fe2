mod cherry;
mod history;
mod layouts;
mod merged;
mod patches;
mod reference;
mod walk;
