/* Preloaded into keyferry: a disk on which each sync takes 100 ms. Counts them in $SYNC_LOG. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int descriptor) {
  const int log = open(getenv("SYNC_LOG"), O_WRONLY | O_APPEND | O_CREAT, 0600);
  if (write(log, ".", 1) != 1) abort();
  close(log);
  usleep(100 * 1000);
  return (int)syscall(SYS_fsync, descriptor);
}

int fdatasync(int descriptor) { return fsync(descriptor); }
