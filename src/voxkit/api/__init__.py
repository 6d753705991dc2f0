"""The public functions, one to a module. Each checks its options, opens its source, stages output and calls down."""
