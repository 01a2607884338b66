"""From a catalogue, an exposure and a damage function to losses, tables and the risk page."""
