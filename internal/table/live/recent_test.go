package live

import (
	"os/exec"
	"testing"
)

func TestARememberedProcessIsNotTakenForTheNextWithItsPID(t *testing.T) {
	child := exec.Command("sleep", "600")
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	pid := child.Process.Pid
	for range 2 { // the second answer is from memory
		if p, _ := Describe(pid); p != Identify(pid) || p.Birth == 0 {
			t.Errorf("got %+v, want %+v", p, Identify(pid))
		}
	}
	_ = child.Process.Kill()
	_ = child.Wait()
	if p, command := Describe(pid); p.Birth != 0 || command != "" {
		t.Errorf("a pid that is free is still %+v, %q", p, command)
	}
}
