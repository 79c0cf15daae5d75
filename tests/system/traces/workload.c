/* Moves known numbers of bytes through every kind of call that the strace reader follows. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(call) ({ long result = (long)(call); if (result < 0) { perror(#call); exit(1); } result; })

static char data[16384];
static int shared;

static void *open_shared(void *unused) {
    shared = CHECK(open("threaded", O_WRONLY | O_CREAT | O_EXCL, 0644));
    return unused;
}

static void submit(int in, int out) {
    aio_context_t context = 0;
    struct iovec parts[] = {{data, 100}, {data, 200}};
    struct iocb requests[] = {
        {.aio_lio_opcode = IOCB_CMD_PREAD, .aio_fildes = in, .aio_buf = (long)data, .aio_nbytes = 8192},
        {.aio_lio_opcode = IOCB_CMD_PWRITE, .aio_fildes = out, .aio_buf = (long)data, .aio_nbytes = 8192},
        {.aio_lio_opcode = IOCB_CMD_PWRITEV, .aio_fildes = out, .aio_buf = (long)parts, .aio_nbytes = 2,
         .aio_rw_flags = RWF_APPEND},
        {.aio_lio_opcode = IOCB_CMD_FDSYNC, .aio_fildes = out},
    };
    struct iocb *list[] = {&requests[0], &requests[1], &requests[2], &requests[3]};
    struct io_event events[4];
    CHECK(syscall(SYS_io_setup, 4, &context));
    CHECK(syscall(SYS_io_submit, context, 4, list));
    CHECK(syscall(SYS_io_getevents, context, 4, 4, events, NULL));
    CHECK(syscall(SYS_io_destroy, context));
}

/* The argument is a directory that holds a file named old, of 3,000 bytes. */
int main(int count, char **arguments) {
    struct iovec part = {data, 70};
    struct stat status;
    char name[64];
    off_t offset = 1000;
    pthread_t thread;
    int ends[2];

    CHECK(chdir(arguments[count - 1]));
    int in = CHECK(open("old", O_RDONLY));
    CHECK(read(in, data, 8192));

    int log = CHECK(open("log", O_WRONLY | O_CREAT | O_TRUNC, 0644));
    CHECK(write(log, data, 1000));
    CHECK(close(log));
    log = CHECK(open("log", O_WRONLY | O_APPEND));
    CHECK(write(log, data, 500));
    CHECK(fcntl(log, F_SETFL, 0));
    CHECK(pwritev2(log, &part, 1, 0, RWF_APPEND));
    CHECK(pwritev2(log, &part, 1, -1, RWF_DSYNC));
    CHECK(sync_file_range(log, 0, 0, SYNC_FILE_RANGE_WRITE));
    int copy = CHECK(fcntl(log, F_DUPFD_CLOEXEC, 20));
    CHECK(lseek(copy, 0, SEEK_END));
    CHECK(sendfile(copy, in, &offset, 600));
    CHECK(copy_file_range(in, &offset, copy, NULL, 400, 0));

    CHECK(pipe(ends));
    if (CHECK(fork()) == 0) {
        CHECK(write(log, data, 30));
        CHECK(write(ends[1], data, 9));
        _exit(0);
    }
    CHECK(wait(NULL));
    CHECK(read(ends[0], data, 9));
    pthread_create(&thread, NULL, open_shared, NULL);
    pthread_join(thread, NULL);
    CHECK(write(shared, data, 11));

    CHECK(mkdir("folder", 0755));
    int folder = CHECK(open("folder", O_RDONLY | O_DIRECTORY));
    CHECK(fstat(folder, &status));
    int nameless = CHECK(openat(folder, ".", O_WRONLY | O_TMPFILE, 0644));
    CHECK(write(nameless, data, 2000));
    snprintf(name, sizeof name, "/proc/self/fd/%d", nameless);
    CHECK(linkat(AT_FDCWD, name, folder, "linked", AT_SYMLINK_FOLLOW));
    CHECK(close(nameless));
    CHECK(renameat2(folder, "linked", AT_FDCWD, "threaded", RENAME_EXCHANGE));
    CHECK(unlinkat(folder, "linked", 0));
    CHECK(unlinkat(AT_FDCWD, "folder", AT_REMOVEDIR));

    submit(in, CHECK(open("direct", O_WRONLY | O_CREAT | O_TRUNC, 0644)));
    return 0;
}
