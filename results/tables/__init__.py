"""Tables: their layout, their digits, and their forms as text."""
