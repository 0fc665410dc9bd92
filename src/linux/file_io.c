/* file_io.c: each kind of request, as system calls on an open file or device. */
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "linux/file.h"
#include "linux/stall.h"

/* So that one hung disk cannot take every offload thread. */
#define THREADS_PER_FILE 16

#define PUNCH_HOLE (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)
#define ZERO_RANGE (FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE)

struct blocking_call {
    int (*function)(const struct linux_file *file, const void *argument);
    const struct linux_file *file;
    const void *argument;
    int result;
};

static void make_call(void *context)
{
    struct blocking_call *call = context;

    call->result = call->function(call->file, call->argument);
}

static int call_on_thread(struct linux_file *file,
                          int (*function)(const struct linux_file *, const void *),
                          const void *argument)
{
    struct blocking_call call = {.function = function, .file = file, .argument = argument};

    while (file->threads_in_use >= THREADS_PER_FILE)
        wait_on(&file->thread_freed);
    file->threads_in_use++;
    viola_offload(make_call, &call);
    file->threads_in_use--;
    wake_all(&file->thread_freed);
    return call.result;
}

static int errno_or(ssize_t result)
{
    return result < 0 ? -errno : (int)result;
}

static int blocking_disk(const struct linux_file *file, const void *argument)
{
    const struct disk_operation *operation = argument;
    off_t offset = (off_t)operation->offset;

    if (operation->call == DISK_READ)
        return errno_or(pread(operation->fd, operation->data, operation->length, offset));
    if (operation->call == DISK_WRITE)
        return errno_or(pwrite(operation->fd, operation->data, operation->length, offset));
    return errno_or(fdatasync(operation->fd));
}

static int run(struct linux_file *file, const struct disk_operation *operation)
{
    if (file->is_ram)
        return blocking_disk(file, operation);
    /* A ring's write can outlive the process, so it must go through the descriptor with the lock.
     */
    if (driver->disk && operation->fd == file->fd)
        return driver->disk(operation);
    return call_on_thread(file, blocking_disk, operation);
}

static int transfer(struct linux_file *file, const struct viola_request *request)
{
    for (uint64_t done = 0; done < request->length;) {
        uint64_t offset = request->offset + done;
        bool is_tail = offset >= file->tail_start;
        uint64_t most = min_u64(is_tail ? UINT64_MAX : file->tail_start - offset, 1024 * MIB);
        struct disk_operation operation = {
            .call = request->op == VIOLA_READ ? DISK_READ : DISK_WRITE,
            .fd = is_tail ? file->tail_fd : file->fd,
            .data = (char *)request->data + done,
            .length = (uint32_t)min_u64(request->length - done, most),
            .offset = offset,
        };
        int count = run(file, &operation);

        /* The kernel has no event for the end of such a shortage. */
        if (count == -EAGAIN || count == -EINTR)
            viola_sleep(VIOLA_MILLISECOND);
        else if (count <= 0)
            return count ? count : -EIO; /* the file shrank under us */
        else
            done += (uint64_t)count;
    }
    return 0;
}

static int allocate(const struct linux_file *file, int mode, const struct viola_request *request)
{
    int err = errno_or(fallocate(file->fd, mode, (off_t)request->offset, (off_t)request->length));

    return err == -ENOSYS ? -EOPNOTSUPP : err;
}

static int blocking_zero(const struct linux_file *file, const void *argument)
{
    const struct viola_request *request = argument;
    int err = request->flags & VIOLA_NO_HOLE ? -EOPNOTSUPP : allocate(file, PUNCH_HOLE, request);

    /* On a device, ZERO_RANGE may quietly write the zeroes out. */
    if (err != -EOPNOTSUPP || (file->info.is_device && (request->flags & VIOLA_FAST_ZERO)))
        return err;
    return allocate(file, ZERO_RANGE, request);
}

static int blocking_trim(const struct linux_file *file, const void *argument)
{
    const struct viola_request *request = argument;
    uint64_t range[2] = {request->offset, request->length};

    return file->info.is_device ? errno_or(ioctl(file->fd, BLKDISCARD, range))
                                : allocate(file, PUNCH_HOLE, request);
}

static int blocking_prefetch(const struct linux_file *file, const void *argument)
{
    const struct viola_request *request = argument;

    posix_fadvise(file->fd, (off_t)request->offset, (off_t)request->length, POSIX_FADV_WILLNEED);
    return 0;
}

/* The request's fiber is parked meanwhile, so nothing else touches its list of extents. */
static int blocking_extents(const struct linux_file *file, const void *argument)
{
    const struct viola_request *request = argument;

    for (off_t at = (off_t)request->offset;;) {
        off_t data = lseek(file->fd, at, SEEK_DATA);

        if (data < 0 && errno == ENXIO) {
            data = lseek(file->fd, 0, SEEK_END);
            if (data <= at)
                return -EIO;
        }
        bool is_hole = data > at;
        off_t end = is_hole ? data : lseek(file->fd, at, SEEK_HOLE);
        /* Where the file system cannot tell, or a write raced us, the engine asks again or says
         * "data". */
        if (data < 0 || end <= at ||
            !viola_extent_add(request, (uint64_t)(end - at),
                              is_hole ? VIOLA_EXTENT_HOLE | VIOLA_EXTENT_ZERO : 0))
            return 0;
        at = end;
    }
}

static int dispatch(struct linux_file *file, const struct viola_request *request)
{
    switch (request->op) {
    case VIOLA_READ:
    case VIOLA_WRITE:
        return transfer(file, request);
    case VIOLA_ZERO:
        return call_on_thread(file, blocking_zero, request);
    case VIOLA_TRIM:
        return call_on_thread(file, blocking_trim, request);
    case VIOLA_FLUSH:
        return run(file, &(struct disk_operation){.call = DISK_SYNC, .fd = file->fd});
    case VIOLA_PREFETCH:
        return file->info.is_direct ? 0 : call_on_thread(file, blocking_prefetch, request);
    case VIOLA_EXTENTS:
        return file->info.is_device ? 0 : call_on_thread(file, blocking_extents, request);
    default:
        return -EOPNOTSUPP;
    }
}

/* The kernel answers from memory, even for a network file system, so this never blocks. */
static uint64_t current_size(const struct linux_file *file)
{
    struct statx status;
    uint64_t size;

    if (file->info.is_device)
        return ioctl(file->fd, BLKGETSIZE64, &size) == 0 ? size : file->intact_size;
    return statx(file->fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &status) == 0
               ? status.stx_size
               : file->intact_size;
}

struct file_state file_examine(struct viola_file *base)
{
    const struct linux_file *file = CONTAINER_OF(base, struct linux_file, base);
    struct file_state state = {current_size(file), file->full_size, file->info.is_device};
    struct statx status;

    state.is_deleted =
        file->had_name &&
        statx(file->fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_NLINK, &status) == 0 &&
        (status.stx_mask & STATX_NLINK) && !status.stx_nlink;
    if (state.is_deleted)
        snprintf(state.open_path, sizeof(state.open_path), "/proc/%d/fd/%d", getpid(), file->fd);
    return state;
}

/* A write past the end of a truncated image makes it longer, and the gap then reads as zeroes. */
static bool may_hide_truncation(const struct linux_file *file)
{
    return !file->info.is_device && file->writes_begun != file->writes_checked;
}

static void check_size(struct linux_file *file)
{
    uint64_t size = current_size(file);

    if (size >= file->full_size)
        file->intact_size = file->full_size;
    else
        file->intact_size = may_hide_truncation(file) ? 0 : min_u64(file->intact_size, size);
    file->writes_checked = file->writes_ended;
}

static bool has_shrunk(const struct linux_file *file)
{
    return file->intact_size < file->full_size;
}

/* A file that has shrunk serves only reads of what is left, until it has its size again. */
static bool is_cut_off(const struct linux_file *file, const struct viola_request *request)
{
    return has_shrunk(file) &&
           (request->op != VIOLA_READ || request->offset + request->length > file->intact_size);
}

static int dispatch_unless_shrunk(struct linux_file *file, const struct viola_request *request)
{
    bool is_write = request->op == VIOLA_WRITE;

    /* A write of the last byte would give a truncated image its full size back. */
    if (has_shrunk(file) || (is_write && request->offset + request->length >= file->full_size))
        check_size(file);
    if (is_cut_off(file, request))
        return VIOLA_GONE;

    file->writes_begun += is_write;
    int err = dispatch(file, request);
    file->writes_ended += is_write;
    if (err || (request->op == VIOLA_READ ? may_hide_truncation(file) : !is_write))
        check_size(file);
    return is_cut_off(file, request) ? VIOLA_GONE : err;
}

int file_io(struct viola_file *base, const struct viola_request *request)
{
    struct linux_file *file = CONTAINER_OF(base, struct linux_file, base);
    struct disk_call_record record;

    stall_watch_enter(&record, file->path, file->fd);
    int err = file->is_ram ? dispatch(file, request) : dispatch_unless_shrunk(file, request);
    stall_watch_leave(&record);

    if (err == -EDQUOT || err == -EFBIG)
        return -ENOSPC;
    return err == -ENXIO ? VIOLA_GONE : err;
}
