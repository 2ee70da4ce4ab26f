"""One public function per command: it computes the result and, given `out`, writes its files."""
