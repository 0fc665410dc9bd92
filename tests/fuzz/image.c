/*
 * image.c: metadata that is wrong, though its checksums are right.
 *
 * Any answer will do but a crash, a hang or a stray access. Checksums would keep nearly every
 * change from the parsers, so all of them are the same here.
 */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "graph/change/graph_life.h"
#include "graph/check/checked_config.h"
#include "graph/core/graph.h"
#include "graph/io/export.h"

#define MOST_STACKS 8
#define TOUCHED_BLOCKS 200

struct patch {
    uint16_t block, offset;
    uint8_t width_log, is_sum, bytes[8];
};

struct image {
    const struct image_target *target;
    const char *stack;
    uint8_t *bytes;
    uint32_t *blocks; /* the targets */
    size_t block_count;
};

static struct graph graph;

VIOLA_API unsigned crc32_iscsi(unsigned char *data, int length, unsigned start);

unsigned crc32_iscsi(unsigned char *data, int length, unsigned start)
{
    return 0x5a5a5a5a;
}

static struct checked_config *checked_config_of(const char *stack)
{
    struct document document = {0};
    struct checked_config *checked;
    struct error error;

    *APPEND(document.sources, document.source_count) =
        (struct source){"fuzz.conf", BUILD_DIR,
                        must_format("[disk d]\npath = /image\n[slice a]\non = d\nsize = 6M\n"
                                    "[slice b]\non = d\noffset = 6M\nsize = 6M\n"
                                    "[slice c]\non = d\noffset = 12M\n[export e]\non = top\n%s",
                                    stack)};
    if (checked_config_build(&document, &checked, &error) < 0)
        log_fatal("%s", error.text);
    /* Members are slices of the one image. */
    for (size_t i = 0; i < checked->config.node_count; i++)
        checked->config.nodes[i]->allow_weaker = true;
    return checked;
}

static void close_graph(void)
{
    graph_close(&graph, &(struct error){""});
    graph_free(&graph);
    graph = (struct graph){0};
}

static void touch(enum viola_op op, uint64_t first, uint64_t step)
{
    static _Alignas(PAGE_BYTES) char data[PAGE_BYTES];
    struct export *export = graph_find_export(&graph, "e");

    for (uint64_t i = first; export_is_serving(export) && i < TOUCHED_BLOCKS; i += step) {
        memset(data, 'a' + (int)(i % 26), sizeof(data));
        export_submit(export, &(struct viola_request){op, 0, i * 2 * PAGE_BYTES, PAGE_BYTES, data});
    }
    export_submit(export, &(struct viola_request){.op = VIOLA_FLUSH});
}

/* A clean stop leaves pages of tables, and the crash after it a journal. */
static void create(void *argument)
{
    struct image *image = argument;
    struct error error;

    memset(ram_disk.bytes, 0, IMAGE_BYTES);
    if (graph_initialize(&graph, checked_config_of(image->stack), &error) < 0)
        log_fatal("%s", error.text);
    for (uint64_t life = 0; life < 2; life++) {
        close_graph();
        graph_open(&graph, checked_config_of(image->stack));
        touch(VIOLA_WRITE, life, life ? 7 : 1);
    }
    image->bytes = memcpy(must_calloc(IMAGE_BYTES, 1), ram_disk.bytes, IMAGE_BYTES);
    close_graph();
    for (uint32_t block = 0; block < IMAGE_BLOCKS; block++)
        if (image->target->is_target(image->bytes + block * PAGE_BYTES))
            *APPEND(image->blocks, image->block_count) = block;
    if (!image->block_count)
        log_fatal("the image has nothing to change");
}

static void use(void *argument)
{
    graph_open(&graph, checked_config_of(((struct image *)argument)->stack));
    touch(VIOLA_READ, 0, 9);
    touch(VIOLA_WRITE, 3, 40);
    touch(VIOLA_ZERO, 5, 60);
    viola_sleep(100 * VIOLA_MILLISECOND);
    close_graph();
}

static void apply(const struct image *image, const struct patch *patch)
{
    size_t block = image->blocks[patch->block % image->block_count], used = PAGE_BYTES;
    size_t width = (size_t)1 << patch->width_log % 4;
    uint8_t *bytes = ram_disk.bytes + block * PAGE_BYTES;
    uint64_t old = 0, value;

    /* Most of a block is often unused. */
    while (used > 128 && is_all_zero(bytes + used - 128, 128) && patch->offset < UINT16_MAX / 8 * 7)
        used -= 64;
    bytes += align_down(patch->offset % used, width);
    memcpy(&old, bytes, width);
    memcpy(&value, patch->bytes, sizeof(value));
    value += patch->is_sum % 2 ? old : 0;
    memcpy(bytes, &value, width);
    ram_disk.is_written[block] = true;
}

void fuzz_image(const struct image_target *target, const uint8_t *data, size_t size)
{
    static struct image images[MOST_STACKS], *loaded;
    struct image *image = &images[size ? *data % target->stack_count : 0];

    if (!image->bytes) {
        *image = (struct image){target, target->stacks[image - images]};
        ram_host_run(create, image, 1);
        loaded = NULL;
    }
    for (size_t block = 0; block < IMAGE_BLOCKS; block++) {
        size_t at = block * PAGE_BYTES;

        if (ram_disk.is_written[block] || loaded != image)
            memcpy(ram_disk.bytes + at, image->bytes + at, PAGE_BYTES);
        ram_disk.is_written[block] = false;
    }
    loaded = image;
    for (size_t at = 1; at + sizeof(struct patch) <= size; at += sizeof(struct patch))
        apply(image, memcpy(&(struct patch){0}, data + at, sizeof(struct patch)));
    ram_host_run(use, image, 2);
}
