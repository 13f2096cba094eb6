// ways.py in C, with a lock of its own in place of SQLite's. At SIGABRT it prints its return addresses.
#include <dirent.h>
#include <execinfo.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static void trace(int signal) {
	void *frames[16];
	for (int i = 0, count = backtrace(frames, 16); i < count; i++)
		fprintf(stderr, "%p\n", (char *)frames[i] - 1);
	_exit(128 + signal);
}

static int lock(void) {
	int fd = open("db", O_RDWR | O_CREAT, 0666);
	fcntl(fd, F_SETLK, &(struct flock){.l_type = F_WRLCK});
	return fd;
}

int main(int argc, char **argv) {
	char data[4096];
	signal(SIGABRT, trace);
	if (argc != 3 || chdir(argv[2]) != 0)
		return 2;
	int held = lock();
	if (!strcmp(argv[1], "copy")) {
		FILE *from = fopen("db", "r"), *to = fopen("backup", "w");
		fwrite(data, 1, fread(data, 1, sizeof data, from), to);
		fclose(from); // way: copy
		fclose(to);
	} else if (!strcmp(argv[1], "header")) {
		int fd = open("db", O_RDONLY);
		read(fd, data, 16);
		close(fd); // way: header
	} else if (!strcmp(argv[1], "hash")) {
		DIR *dir = opendir(".");
		for (struct dirent *entry; (entry = readdir(dir));) {
			int fd = open(entry->d_name, O_RDONLY);
			read(fd, data, sizeof data);
			close(fd); // way: hash
		}
	} else if (!strcmp(argv[1], "second")) {
		close(lock()); // way: second
	}
	puts("ready");
	fflush(stdout);
	return read(0, data, 1) || lockf(held, F_ULOCK, 0);
}
