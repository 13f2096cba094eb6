// calls WAY: locks the file f, and makes calls that a tracer has to follow. A way whose name begins with "drop" loses the lock.
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/io_uring.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static char *self;
static int held, other;

static int close_other(void *unused) { return close(other); }

static void *exec_self(void *way) { return (void *)(long)execl(self, self, way, NULL); }

static void *close_in_own_table(void *unused) { return (void *)(long)(unshare(CLONE_FILES) || close(other)); }

static void in_thread(void *(*work)(void *), void *argument) {
	pthread_t thread;
	pthread_create(&thread, NULL, work, argument);
	pthread_join(thread, NULL);
}

static void in_clone(int flags) {
	waitpid(clone(close_other, (char *)malloc(1 << 16) + (1 << 16), flags | SIGCHLD, NULL), NULL, 0);
}

static void close_by_ring(void) {
	struct io_uring_params params = {0};
	int ring = syscall(SYS_io_uring_setup, 1, &params);
	char *queue = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
	struct io_uring_sqe *entry = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
	*entry = (struct io_uring_sqe){.opcode = IORING_OP_CLOSE, .fd = other};
	++*(unsigned *)(queue + params.sq_off.tail);
	syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0);
}

// The stack is far deeper than any that is kept, or is no stack at all.
static int close_deep(int depth) { return depth ? close_deep(depth - 1) + 1 : close(other); }

static void close_on_garbage(void) {
	static long saved[64], *frame, i;
	frame = __builtin_frame_address(0);
	for (i = 0; i < 64; i++)
		saved[i] = frame[i], frame[i] = i % 2 ? (long)close_on_garbage + 8 : (long)frame;
	close(other);
	for (i = 0; i < 64; i++)
		frame[i] = saved[i];
}

#define WAY(name) if (!strcmp(argv[1], name))

int main(int argc, char **argv) {
	self = argv[0];
	WAY("unlock") return lockf(9, F_ULOCK, 0);
	held = dup2(open("f", O_RDWR | O_CREAT, 0666), 9);
	close(3);
	other = open("f", O_RDONLY | (strcmp(argv[1], "drop-exec") ? 0 : O_CLOEXEC));
	lockf(held, F_LOCK, 0);

	WAY("drop-dup2") dup2(0, other);
	WAY("drop-dup") close(fcntl(held, F_DUPFD_CLOEXEC, 0));
	WAY("drop-range") syscall(SYS_close_range, other, other, 0);
	WAY("drop-exec") in_thread(exec_self, "unlock");
	WAY("drop-shared-table") in_clone(CLONE_FILES);
	WAY("drop-ring") close_by_ring();
	WAY("drop-deep") close_deep(50000);
	WAY("drop-garbage") close_on_garbage();
	WAY("exec") in_thread(exec_self, "unlock");
	WAY("child") in_clone(0);
	WAY("vfork") in_clone(CLONE_VM | CLONE_VFORK);
	WAY("own-table") in_thread(close_in_own_table, NULL);
	WAY("failed-dup2") dup2(99, other);
	WAY("range") return syscall(SYS_close_range, 3, ~0U, 0);
	WAY("marked-range") syscall(SYS_close_range, 3, ~0U, 4); // CLOSE_RANGE_CLOEXEC
	return lockf(held, F_ULOCK, 0);
}
