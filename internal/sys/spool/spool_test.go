package spool

import (
	"bufio"
	"fmt"
	"io"
	"testing"
)

func TestAStalledReaderStopsNoWriterAndHearsWhatItMissed(t *testing.T) {
	const lines = 3 * capacity
	reader, writer := io.Pipe()
	missed := make(chan int64, 1)
	w := New(writer, func(dropped int64) { missed <- dropped; _ = writer.Close() })
	for i := range lines {
		fmt.Fprintln(w, i)
	}

	got := 0
	for scanner := bufio.NewScanner(reader); scanner.Scan(); got++ {
		if got < capacity && scanner.Text() != fmt.Sprint(got) {
			t.Fatalf("line %d is %q", got, scanner.Text())
		}
	}
	if dropped := <-missed; got < capacity || got+int(dropped) != lines {
		t.Errorf("%d lines came and %d were dropped, of %d", got, dropped, lines)
	}
}
