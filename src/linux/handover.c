/* handover.c: the memfd holds the manifest as JSON, a NUL, and then the bytes. */
#include "linux/handover.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "base/fs.h"
#include "base/text.h"

#define MEMFD_NAME "viola handover"

static json_t *name_of(int fd)
{
    struct stat status = {0};

    fstat(fd, &status);
    return json_sprintf("%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
}

void handover_create(struct handover *handover)
{
    *handover = (struct handover){.manifest = json_pack("{s:[]}", "fds"), .manifest_fd = -1};
    handover->stream = must_have(open_memstream(&handover->bytes, &handover->byte_count));
}

json_t *handover_add_fd(struct handover *handover, int fd)
{
    json_t *name = name_of(fd);

    *APPEND(handover->fds, handover->fd_count) = fd;
    json_array_append(json_object_get(handover->manifest, "fds"), name);
    return name;
}

int handover_seal(struct handover *handover, struct error *error)
{
    AUTO_FREE char *text = json_dumps(handover->manifest, JSON_COMPACT);
    int fd = handover->manifest_fd = memfd_create(MEMFD_NAME, MFD_CLOEXEC);

    if (!text || fd < 0 || fflush(handover->stream) != 0 || ferror(handover->stream) ||
        write_all(fd, text, strlen(text) + 1) < 0 ||
        write_all(fd, handover->bytes, handover->byte_count) < 0)
        return fail_errno(error, "cannot save the state of the connections");
    *APPEND(handover->fds, handover->fd_count) = fd;
    return 0;
}

static void read_manifest(struct handover *handover)
{
    size_t length;

    lseek(handover->manifest_fd, 0, SEEK_SET);
    if (read_fd(handover->manifest_fd, SIZE_MAX, &handover->bytes, &length) < 0)
        return;

    size_t skip = min_u64(strlen(handover->bytes) + 1, length);
    handover->manifest = json_loads(handover->bytes, 0, NULL);
    handover->byte_count = length - skip;
    memmove(handover->bytes, handover->bytes + skip, handover->byte_count);
}

void handover_receive(struct handover *handover)
{
    AUTO_CLOSEDIR DIR *directory = opendir("/proc/self/fd");
    json_auto_t *open_fds = json_object();

    *handover = (struct handover){.inherited = json_object(), .manifest_fd = -1};
    for (struct dirent *entry; directory && (entry = readdir(directory));) {
        int fd = (int)strtol(entry->d_name, NULL, 10);
        char target[64] = "";

        if (fd <= STDERR_FILENO || fd == dirfd(directory))
            continue;
        if (readlinkat(dirfd(directory), entry->d_name, target, sizeof(target) - 1) > 0 &&
            text_after(target, "/memfd:" MEMFD_NAME))
            handover->manifest_fd = fd;
        fcntl(fd, F_SETFD, FD_CLOEXEC);
        json_auto_t *name = name_of(fd);
        json_object_set_new(open_fds, json_string_value(name), json_integer(fd));
    }
    if (handover->manifest_fd >= 0)
        read_manifest(handover);
    json_for_each (name, json_object_get(handover->manifest, "fds"))
        json_object_set(handover->inherited, json_string_value(name),
                        json_object_get(open_fds, json_string_value(name)));
}

int handover_take_fd(struct handover *handover, const json_t *object, const char *key)
{
    const char *name = json_member_text(object, key);
    const json_t *number = name ? json_object_get(handover->inherited, name) : NULL;
    int fd = number ? (int)json_integer_value(number) : -1;

    if (number)
        json_object_del(handover->inherited, name);
    return fd;
}

char *handover_take_bytes(const struct handover *handover, const json_t *object, const char *key,
                          size_t *length)
{
    const json_t *range = json_object_get(object, key);
    size_t start = (size_t)json_integer_value(json_array_get(range, 0));
    size_t end = (size_t)json_integer_value(json_array_get(range, 1));

    *length = end <= handover->byte_count ? subtract_or_zero(end, start) : 0;
    return *length ? memcpy(must_calloc(*length, 1), handover->bytes + start, *length) : NULL;
}

void handover_free(struct handover *handover)
{
    json_for_each_member (name, number, handover->inherited)
        close((int)json_integer_value(number));
    close_if_open(&handover->manifest_fd);
    if (handover->stream)
        fclose(handover->stream);
    json_decref(handover->inherited);
    json_decref(handover->manifest);
    free(handover->bytes);
    free(handover->fds);
    *handover = (struct handover){.manifest_fd = -1};
}
