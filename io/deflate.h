/* What a compressed size says of the plain size that a file claims. */
#ifndef UA_IO_DEFLATE_H
#define UA_IO_DEFLATE_H

enum { UA_MAX_DEFLATE_RATIO = 1032 }; /* two bits give at most 258 bytes */

#endif
