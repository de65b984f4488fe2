mod help;
mod tables;
