/* memory.c: a sparse RAM disk. */
#include <viola/layer.h>

struct memory {
    uint64_t size;
    struct viola_file *file;
};

static int memory_open(struct viola_node *node)
{
    struct memory *memory = viola_state(node);

    viola_set_size(node, memory->size);
    return viola_file_open_ram(node, memory->size, &memory->file);
}

static int memory_update(struct viola_node *node)
{
    struct memory *memory = viola_state(node);

    viola_set_size(node, memory->size);
    return viola_file_grow(node, memory->file, memory->size);
}

static void memory_close(struct viola_node *node)
{
    struct memory *memory = viola_state(node);

    viola_file_close(memory->file);
}

static int memory_io(struct viola_node *node, const struct viola_request *request)
{
    struct memory *memory = viola_state(node);

    return viola_file_io(memory->file, request);
}

VIOLA_LAYER(.name = "memory", .summary = "a RAM disk, lost when the daemon stops",
            .state_size = sizeof(struct memory),
            .params = VIOLA_PARAMS(VIOLA_SIZE(struct memory, size,
                                              "its size; only what is written takes RAM",
                                              .flags = VIOLA_REQUIRED | VIOLA_GROWS | VIOLA_IN_RAM,
                                              .minimum = 1)),
            .open = memory_open, .update = memory_update, .close = memory_close, .io = memory_io);
