/* load.c: the system's libraries are loaded first, so that the applet can be inside the sandbox. */
#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "stream.h"

#define LOCKED_STACK_BYTES (32 * VIOLA_KIB)
#define MOST_SEGMENTS 64
#define MOST_DYNAMIC_ENTRIES 256
#define SMALLEST_DESCRIPTOR (offsetof(struct viola_applet, locate) + sizeof(void (*)(void)))

struct object {
    int fd;
    ElfW(Phdr) segments[MOST_SEGMENTS];
    ElfW(Dyn) entries[MOST_DYNAMIC_ENTRIES];
};

static void read_part(const struct object *object, void *data, size_t length, uint64_t offset)
{
    if (pread(object->fd, data, length, (off_t)offset) <= 0)
        give_up("its file is not a shared object");
}

static uint64_t offset_of_names(const struct object *object)
{
    uint64_t address = 0;

    for (size_t i = 0; i < MOST_DYNAMIC_ENTRIES; i++)
        if (object->entries[i].d_tag == DT_STRTAB)
            address = object->entries[i].d_un.d_ptr;
    for (const ElfW(Phdr) *each = object->segments; each < object->segments + MOST_SEGMENTS; each++)
        if (each->p_type == PT_LOAD && address - each->p_vaddr < each->p_filesz)
            return each->p_offset + address - each->p_vaddr;
    give_up("its file is not a shared object");
}

static void load_libraries(int fd)
{
    struct object object = {.fd = fd};
    ElfW(Ehdr) header = {0};

    read_part(&object, &header, sizeof(header), 0);
    if (memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 || header.e_phnum > MOST_SEGMENTS)
        give_up("its file is not a shared object");
    read_part(&object, object.segments, header.e_phnum * sizeof(*object.segments), header.e_phoff);
    for (size_t i = 0; i < header.e_phnum; i++)
        if (object.segments[i].p_type == PT_DYNAMIC)
            read_part(&object, object.entries,
                      viola_min(object.segments[i].p_filesz, sizeof(object.entries)),
                      object.segments[i].p_offset);
    for (size_t i = 0; i < MOST_DYNAMIC_ENTRIES; i++) {
        char name[256] = "";

        if (object.entries[i].d_tag != DT_NEEDED)
            continue;
        read_part(&object, name, sizeof(name) - 1,
                  offset_of_names(&object) + object.entries[i].d_un.d_val);
        if (strchr(name, '/'))
            give_up("it links %s, which is not one of the system's libraries", name);
        if (!dlopen(name, RTLD_NOW))
            give_up("a library that it needs does not load: %s", dlerror());
    }
}

static void adopt(struct viola_stream *stream, void *handle)
{
    const struct viola_applet *const *symbol = dlsym(handle, "viola_applet_plugin");
    const struct viola_applet *applet = symbol ? *symbol : NULL;

    if (!applet || applet->descriptor_size < SMALLEST_DESCRIPTOR)
        give_up("its file has no VIOLA_APPLET()");
    if (applet->version > VIOLA_APPLET_VERSION || applet->descriptor_size > sizeof(*applet))
        give_up("it needs a newer Viola");
    memcpy(&stream->applet, applet, applet->descriptor_size);
    stream->applet.keys = applet->keys ? applet->keys : "";
    stream->state = calloc(1, applet->state_size + 1);
    if (!stream->state)
        give_up_for_memory();
}

/* Keeps the key out of swap, with what the applet derives from it in its state and on the stack. A
 * worker has no right to lock all of its memory. */
static void lock_key(const struct viola_stream *stream)
{
    const char *stack = __builtin_frame_address(0);

    mlock2(stream->key, stream->key_length, MLOCK_ONFAULT);
    mlock2(stack - LOCKED_STACK_BYTES, LOCKED_STACK_BYTES + 4 * VIOLA_KIB, MLOCK_ONFAULT);
    mlock2(stream->state, stream->applet.state_size, MLOCK_ONFAULT);
}

void applet_load(struct viola_stream *stream, int fd, uint64_t memory)
{
    load_libraries(fd);
    stream->applet.keys = "";
    encoding_prepare(viola_argument(stream, "encoding", 0));
    sandbox_close(memory, fd);

    void *handle = dlopen("/applet", RTLD_NOW);
    if (!handle) {
        const char *cause = dlerror(), *rest = strstr(cause, ": ");

        give_up("it %s: %s",
                strstr(cause, "undefined symbol: viola_") ? "needs a newer Viola" : "does not load",
                rest ? rest + 2 : cause);
    }
    adopt(stream, handle);
    if (stream->key_length)
        lock_key(stream);
    stream_check_arguments(stream);

    int err = stream->applet.configure ? stream->applet.configure(stream) : 0;
    if (err)
        stream_give_up(stream, err);
}
