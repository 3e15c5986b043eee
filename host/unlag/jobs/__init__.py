"""One typed function for each command. Jobs join files, mathematics and boards, and print nothing."""
