package python

// Each of these returns the line of the instruction at an offset in bytes. line is the code's first.

// lineByLnotab reads pairs of an offset's increase and a line's (Objects/lnotab_notes.txt of 3.9).
func lineByLnotab(table []byte, line, offset int) int {
	for at := 0; len(table) >= 2; table = table[2:] {
		if at += int(table[0]); at > offset {
			break
		}
		line += int(int8(table[1]))
	}
	return line
}

// lineByLinetable reads pairs of a range's length and its line's increase (Objects/lnotab_notes.txt of 3.10).
func lineByLinetable(table []byte, line, offset int) int {
	const noLine = -128
	for end := 0; len(table) >= 2 && end <= offset; table = table[2:] {
		end += int(table[0])
		if change := int(int8(table[1])); change != noLine {
			line += change
		}
	}
	return line
}

// lineByLocations reads the entries of 3.11 and later. Only an entry's first byte has its top bit set (Objects/locations.md).
func lineByLocations(table []byte, line, offset int) int {
	const oneLine, noColumns, long = 10, 13, 14
	end := 0
	for i, first := range table {
		if first&0x80 == 0 {
			continue
		}
		if end > offset {
			break
		}
		end += 2 * int(first&7+1)
		switch form := int(first >> 3 & 15); {
		case form == noColumns || form == long:
			line += signedVarint(table[i+1:])
		case form >= oneLine && form < noColumns:
			line += form - oneLine
		}
	}
	return line
}

// signedVarint reads groups of six bits, of which the lowest is the sign.
func signedVarint(data []byte) int {
	value := 0
	for i, group := range data[:min(len(data), 6)] {
		value |= int(group&63) << (6 * i)
		if group&64 == 0 {
			break
		}
	}
	if value&1 != 0 {
		return -(value >> 1)
	}
	return value >> 1
}
