"""Many node runtimes side by side: the verifier, the radios, the engines and the reports."""
