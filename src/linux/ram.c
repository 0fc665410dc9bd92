/* ram.c: RAM disks are memfds, which are sparse and can be handed to the next process. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"
#include "linux/file.h"
#include "linux/handover.h"

struct ram_file {
    struct link link;
    const char *name;
    int fd;
};

static struct list ram_files;

static struct ram_file *find(const char *name)
{
    list_for_each (struct ram_file, ram, &ram_files)
        if (strcmp(ram->name, name) == 0)
            return ram;
    return NULL;
}

/* Takes over the descriptor. */
static void ram_adopt(const char *name, int fd)
{
    struct ram_file *ram = must_calloc(1, sizeof(*ram));

    *ram = (struct ram_file){.name = text_intern(name), .fd = fd};
    list_append(&ram_files, &ram->link);
}

int ram_open(const char *name, uint64_t size, struct viola_file **result, struct error *error)
{
    struct ram_file *ram = find(name);
    int fd = ram ? ram->fd : memfd_create(name, MFD_CLOEXEC);
    struct stat status;

    if (fd >= 0 && !ram)
        ram_adopt(name, fd);
    /* The file never shrinks, since a change of the graph may be rolled back. */
    if (fd < 0 || fstat(fd, &status) < 0 ||
        ftruncate(fd, (off_t)max_u64(size, (uint64_t)status.st_size)) < 0 ||
        (fd = fcntl(fd, F_DUPFD_CLOEXEC, 0)) < 0)
        return fail_errno(error, "cannot create a file in RAM");

    struct linux_file *file = file_adopt(fd, name);
    file->is_ram = true;
    file->base.ram_id = status.st_ino;
    *result = &file->base;
    return 0;
}

static void free_ram(void *context)
{
    struct ram_file *ram = context;

    close(ram->fd);
    free(ram);
}

void ram_drop(const char *name)
{
    struct ram_file *ram = find(name);

    if (!ram)
        return;
    list_remove(&ram_files, &ram->link);
    viola_offload(free_ram, ram);
}

void ram_prune(bool (*is_wanted)(const char *name))
{
    list_for_each (struct ram_file, ram, &ram_files)
        if (!is_wanted(ram->name))
            ram_drop(ram->name);
}

void ram_save(struct handover *handover)
{
    json_t *saved = json_object();

    list_for_each (struct ram_file, ram, &ram_files)
        json_object_set_new(saved, ram->name, handover_add_fd(handover, ram->fd));
    json_object_set_new(handover->manifest, "ram", saved);
}

void ram_adopt_all(struct handover *handover)
{
    json_t *saved = json_object_get(handover->manifest, "ram");

    json_for_each_member (name, unused, saved) {
        int fd = handover_take_fd(handover, saved, name);

        if (fd >= 0)
            ram_adopt(name, fd);
    }
}
