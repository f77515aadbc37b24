"""The fuzzer. docs/fuzzing.md says what it checks."""
