"""The one ask and tell loop, and its storage."""
