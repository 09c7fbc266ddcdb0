#include "cli/runner.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

/* By its lock, since any user can give a process that name. */
pid_t lm_runner_find(void)
{
	struct flock lock = { .l_type = F_WRLCK };
	int fd = open(LM_RUNNER_LOCK, O_RDONLY | O_CLOEXEC);
	if (fd < 0)
		return errno == ENOENT ? 0 : -errno;

	pid_t pid = fcntl(fd, F_GETLK, &lock) < 0 ? -errno
		    : lock.l_type == F_UNLCK	  ? 0
						  : lock.l_pid;
	close(fd);
	return pid;
}
