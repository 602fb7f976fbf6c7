/* Hints that help a compiler to vectorise. The code means the same without them. */
#ifndef SCP_LANES_H
#define SCP_LANES_H

#include <stddef.h>

/* Marks the functions that a build may compile once more for wider vector units. */
#ifndef SCP_HOT
#define SCP_HOT
#endif

/* Marks a function whose lanes make many choices, which a build may keep from being turned into branches. */
#ifndef SCP_BRANCHLESS
#define SCP_BRANCHLESS
#endif

/* For a function whose loops vanish once it is inlined with a constant. */
#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define SCP_INLINE static inline __attribute__((always_inline))
#else
#define SCP_INLINE static inline
#endif

/* The doubles that one vector instruction is meant to serve. routes/native/ordering.py pads panels for this number. */
enum { SCP_QUAD = 4 };

/* SCP_INDEPENDENT precedes a loop in which no pass reads what another writes. SCP_EACH_LANE is such a loop of SCP_QUAD
 * passes, which GCC would otherwise unroll before it tries to vectorise it. SCP_UNROLLED precedes a loop of at most
 * that many passes within one of the others. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8 && defined(__OPTIMIZE__) && !defined(__SANITIZE_ADDRESS__)
#define SCP_INDEPENDENT _Pragma("GCC ivdep")
#define SCP_EACH_LANE(lane)                                                                                            \
    SCP_INDEPENDENT                                                                                                    \
    _Pragma("GCC unroll 1") for (int lane = 0; lane < SCP_QUAD; lane++)
#define SCP_UNROLLED _Pragma("GCC unroll 4")
#else
#define SCP_INDEPENDENT
#define SCP_EACH_LANE(lane) for (int lane = 0; lane < SCP_QUAD; lane++)
#define SCP_UNROLLED
#endif

/* Runs `statement` for each i below `count`, with `lane` below SCP_QUAD. A sum or a maximum that is kept for each lane
 * can then be vectorised. */
#define SCP_IN_LANES(i, lane, count, statement)                                                                        \
    do {                                                                                                               \
        const int count_ = (count);                                                                                    \
        int first_ = 0;                                                                                                \
        for (; first_ + SCP_QUAD <= count_; first_ += SCP_QUAD)                                                        \
            SCP_EACH_LANE (lane) {                                                                                     \
                const ptrdiff_t i = (ptrdiff_t)first_ + lane;                                                          \
                statement;                                                                                             \
            }                                                                                                          \
        for (; first_ < count_; first_++) {                                                                            \
            const int i = first_, lane = first_ % SCP_QUAD;                                                            \
            statement;                                                                                                 \
        }                                                                                                              \
    } while (0)

#endif
