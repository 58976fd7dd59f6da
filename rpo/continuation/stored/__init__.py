"""A branch in a catalogue: what its points record, and how a later call goes on from them."""
