package main

import (
	"math"
	"strconv"
	"strings"
)

// parseSize takes hexadecimal after 0x, or else decimal with a suffix as util-linux
// has them: K, KiB and the like are powers of 1024, and KB of 1000. A leading 0 is not octal.
func parseSize(s string) (size int64, ok bool) {
	s = strings.ToLower(strings.TrimSpace(s))
	if digits, hex := strings.CutPrefix(s, "0x"); hex {
		n, err := strconv.ParseUint(digits, 16, 63)
		return int64(n), err == nil
	}
	suffix := strings.TrimLeft(s, "0123456789")
	n, err := strconv.ParseUint(strings.TrimSuffix(s, suffix), 10, 63)
	if err != nil || suffix == "" {
		return int64(n), err == nil
	}
	power := strings.IndexByte("kmgtpe", suffix[0]) + 1
	base := map[string]uint64{"": 1024, "ib": 1024, "b": 1000}[suffix[1:]]
	if power == 0 || base == 0 {
		return 0, false
	}
	for range power {
		if n > math.MaxInt64/base {
			return 0, false
		}
		n *= base
	}
	return int64(n), true
}

func parseSpan(s string) (start, length int64, err error) {
	first, second, _ := strings.Cut(s, "+")
	start, goodStart := parseSize(first)
	length, goodLength := parseSize(second)
	if !goodStart || !goodLength || length > 0 && start+(length-1) < 0 {
		return 0, 0, usageError("bad range %q: use START+LENGTH below 2^63, such as 4096+512, 4k+1M or 0x400+0x10", s)
	}
	return start, length, nil
}
