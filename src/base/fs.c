/* fs.c: whole files and paths. */
#include "base/fs.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>

#include "base/text.h"

int write_all(int fd, const void *data, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t count = write(fd, (const char *)data + done, length - done);

        if (count < 0 && errno != EINTR)
            return -errno;
        done += count < 0 ? 0 : (size_t)count;
    }
    return 0;
}

int read_fd(int fd, size_t limit, char **contents, size_t *length)
{
    FILE *stream = open_memstream(contents, length);
    char block[PAGE_BYTES];
    size_t total = 0;
    int err = 0;

    if (!stream)
        return -ENOMEM;
    for (ssize_t count; !err && (count = read(fd, block, sizeof(block))) != 0;) {
        if (count < 0)
            err = errno == EINTR ? 0 : -errno;
        else if ((total += (size_t)count) > limit)
            err = -EFBIG;
        else if (fwrite(block, (size_t)count, 1, stream) != 1)
            err = -ENOMEM;
    }
    fclose(stream);
    if (err) {
        free(*contents);
        *contents = NULL;
    }
    return err;
}

int read_file(const char *path, size_t limit, char **contents, size_t *length)
{
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);

    *contents = NULL;
    if (fd < 0)
        return -errno;
    return read_fd(fd, limit, contents, length);
}

char *read_attribute(const char *path_format, ...)
{
    char path[PAGE_BYTES], *contents;
    size_t length = 0;
    va_list arguments;

    va_start(arguments, path_format);
    vsnprintf(path, sizeof(path), path_format, arguments);
    va_end(arguments);
    if (read_file(path, 64 * KIB, &contents, &length) == 0 && length &&
        contents[length - 1] == '\n')
        contents[length - 1] = '\0';
    return contents;
}

int sync_directory_of(const char *path, struct error *error)
{
    AUTO_FREE char *directory = path_directory(path);
    AUTO_CLOSE int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    return fd < 0 || fsync(fd) < 0 ? fail_errno(error, "cannot sync %s", directory) : 0;
}

const char *boot_id(void)
{
    AUTO_FREE char *text = read_attribute("/proc/sys/kernel/random/boot_id");

    return text_intern(text ? text : "");
}

uint64_t random_token(void)
{
    uint64_t token = 0;

    while (!token)
        if (getrandom(&token, sizeof(token), GRND_INSECURE) < 0 && errno != EINTR)
            abort();
    return token;
}

int replace_file(const char *path, const char *contents, bool is_durable, struct error *error)
{
    AUTO_FREE char *draft = must_format("%s.new", path);
    AUTO_CLOSE int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600);

    if (fd < 0 || write_all(fd, contents, strlen(contents)) < 0 || (is_durable && fsync(fd) < 0) ||
        rename(draft, path) < 0)
        return fail_errno(error, "cannot write %s", path);
    return is_durable ? sync_directory_of(path, error) : 0;
}

int make_directories(const char *path, mode_t mode, struct error *error)
{
    struct stat status;

    if (stat(path, &status) == 0)
        return S_ISDIR(status.st_mode) ? 0 : FAIL(error, ENOTDIR, "%s is not a folder", path);

    AUTO_FREE char *parent = path_directory(path);
    int err = strcmp(parent, path) == 0 ? 0 : make_directories(parent, 0755, error);
    if (!err && mkdir(path, mode) < 0 && errno != EEXIST)
        err = fail_errno(error, "cannot create %s", path);
    /* Without this sync, a power cut could lose the first file that is saved in the folder. */
    return err ? err : sync_directory_of(path, error);
}

char *path_directory(const char *path)
{
    AUTO_FREE char *copy = must_strdup(path);

    return must_strdup(dirname(copy));
}

char *path_from(const char *directory, const char *path)
{
    if (*path == '/')
        return must_strdup(path);
    while (text_after(path, "./") && path[2] != '/')
        path += 2;

    AUTO_FREE char *current = directory ? NULL : getcwd(NULL, 0);
    const char *base = directory ? directory : current ? current : ".";
    return must_format("%s/%s", strcmp(base, "/") == 0 ? "" : base, path);
}

char *path_follow_link(const char *path)
{
    char target[PAGE_BYTES] = "";

    if (readlink(path, target, sizeof(target) - 1) <= 0)
        return NULL;

    AUTO_FREE char *directory = path_directory(path);
    return path_from(directory, target);
}

static char *path_resolve(const char *path)
{
    char *resolved = realpath(path, NULL);
    AUTO_FREE char *parent = path_directory(path);

    if (!resolved && strcmp(parent, path) != 0) {
        AUTO_FREE char *copy = must_strdup(path), *resolved_parent = path_resolve(parent);

        resolved = path_from(resolved_parent, basename(copy));
    }
    return resolved ? resolved : must_strdup(path);
}

uint64_t path_hash(const char *path)
{
    AUTO_FREE char *resolved = path_resolve(path);

    return hash_text(0, resolved);
}

const char *program_path(void)
{
    static char path[PAGE_BYTES];

    if (!path[0] && readlink("/proc/self/exe", path, sizeof(path) - 1) < 0)
        snprintf(path, sizeof(path), "%s", program_invocation_name);
    return path;
}

char *program_resource(const char *name)
{
    AUTO_FREE char *directory = path_directory(program_path()),
                   *beside = path_from(directory, name);
    AUTO_FREE char *installed = must_format("%s/%s/%s", directory, RESOURCES_FROM_BINDIR, name);
    const char *path = access(beside, F_OK) == 0 ? beside : installed;
    char *canonical = realpath(path, NULL);

    return canonical ? canonical : must_strdup(path);
}

void *program_module(const char *name, const char *symbol)
{
    AUTO_FREE char *path = program_resource(name);
    void *module = dlopen(path, RTLD_NOW);

    return module ? dlsym(module, symbol) : NULL;
}
