package testutil

import (
	"os"
	"os/exec"
	"regexp"
	"testing"
)

const privateVar = "RLFS_TEST_PRIVATE_SHM"

// InPrivateShm is for a top-level test that changes what all of a user's programs share in /dev/shm.
// It runs the test again in a process with an empty /dev/shm of its own, and reports true only there.
func InPrivateShm(t *testing.T) bool {
	t.Helper()
	if os.Getenv(privateVar) != "" {
		return true
	}
	args := []string{"--mount"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	args = append(args, "sh", "-c", `mount -t tmpfs tmpfs /dev/shm && exec "$@"`, "sh")
	args = append(args, os.Args[0], "-test.v", "-test.run", "^"+regexp.QuoteMeta(t.Name())+"$")
	command := exec.Command("unshare", args...)
	command.Env = append(os.Environ(), privateVar+"=1")
	output, err := command.CombinedOutput()
	passed := regexp.MustCompile(`(?m)^--- PASS: ` + regexp.QuoteMeta(t.Name())).Match(output)
	if err != nil || !passed {
		t.Fatalf("with a private /dev/shm: %v\n%s", err, output)
	}
	return false
}
