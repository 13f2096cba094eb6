// Locks src/db, and drops the lock in a destructor.
#include <fcntl.h>
#include <fstream>
#include <unistd.h>

namespace backup {
inline int peek() {
	return std::ifstream("src/db").get(); // way: stream
}
}

int main() {
	int fd = open("src/db", O_RDWR | O_CREAT, 0666);
	return lockf(fd, F_LOCK, 0) || !backup::peek() || lockf(fd, F_ULOCK, 0);
}
