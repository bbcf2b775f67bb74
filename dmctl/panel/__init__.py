"""A live page for a daemon's bench. `server` serves it, and `page/` is what the browser runs."""
