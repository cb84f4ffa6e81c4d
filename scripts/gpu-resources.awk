# Turns cuobjdump's listings, with names demangled, into gpu-resources.sh's tables and verdict.

BEGIN {
    # A multiprocessor's resident warps, resident blocks and KiB of shared memory.
    add_arch("sm_89", 48, 24, 100)
    add_arch("sm_90", 64, 32, 228)

    split("forward,forward + tangent,dq,dk + dv", passes, ",")
    split("64,72,256", heads, ",")
    for (pass = 1; pass <= 4; pass++)
        for (variant = 0; variant < 6; variant++)
            add_row(attention(passes[pass], variant < 3 ? "bf16" : "f32", heads[variant % 3 + 1]), 0)

    # Dynamic shared memory is not in an object. These are the most bytes per thread that their
    # launches ask for (ua_grid_of, ua_block_per_row); an attention kernel has its bytes in its name.
    # A one-pass group norm also keeps its pixels there, which may leave space for fewer blocks.
    add_row("pointwise_kernel<8>", 0)
    add_row("pointwise_sums_kernel<8>", 32)
    add_row("layer_norm_kernel<8>", 0)
    add_row("residual_norm_kernel<8>", 0)
    add_row("layer_norm_grad_kernel<8>", 0)
    add_row("layer_norm_grad_sums_kernel<8>", 32)
    split("sums,result,one pass", norm_passes, ",")
    for (pass = 1; pass <= 3; pass++) {
        add_row("group_norm_kernel<8, " norm_passes[pass] ">", 32)
        add_row("group_norm_grad_kernel<8, " norm_passes[pass] ">", 32)
    }
    add_row("adamw_kernel<4>", 0)
    add_row("variance_kernel<4>", 0.25)
}

function add_arch(name, warps, blocks, kibibytes) {
    archs[++arch_count] = name
    max_warps[name] = warps
    max_blocks[name] = blocks
    max_shared[name] = 1024 * kibibytes
}

function add_row(name, bytes_per_thread) {
    rows[++row_count] = name
    per_thread[name] = bytes_per_thread
}

function attention(pass, type, width) {
    return "attention " pass ", " type ", " width
}

# attention::forward<attention::tiling<TYPE, WIDTH, TOKENS, SPAN>, COMPONENTS, SHARED_BYTES>, or
# backward with OWN_KEYS for COMPONENTS, gets its row's name. So does a group norm's pass.
function name_of(symbol,    part, pass, name) {
    if (match(symbol, /\(pass\)[1-3]/))
        return substr(symbol, 1, RSTART - 1) norm_passes[substr(symbol, RSTART + 6, 1)] ">"
    if (symbol !~ /^attention::(forward|backward)</)
        return symbol
    split(symbol, part, /[<>,]+ */)
    pass = part[7] == "1" ? 1 : part[7] == "2" ? 2 : part[7] == "false" ? 3 : 4
    name = attention(passes[pass], part[3] == "float" ? "f32" : "bf16", part[4] * part[6])
    per_block[name] = part[8]
    return name
}

function from_hex(text,    i, value) {
    for (i = 3; i <= length(text); i++)
        value = 16 * value + index("0123456789abcdef", substr(text, i, 1)) - 1
    return value
}

function round_up(x, unit) {
    return int((x + unit - 1) / unit) * unit
}

function least(a, b) {
    return a < b ? a : b
}

function fail(message) {
    failures = failures "gpu-resources: " message "\n"
}

# As in the toolkit's cuda_occupancy.h: each quarter of a multiprocessor has 16384 registers, and
# gives them to warps in units of 256; a block's shared memory, with 1 KiB that the system
# reserves, comes in units of 128 bytes.
function resident_blocks(arch, warps, thread_registers, shared,    by_registers, by_shared) {
    by_registers = int(4 * int(16384 / round_up(32 * thread_registers, 256)) / warps)
    by_shared = int(max_shared[arch] / round_up(shared + 1024, 128))
    return least(least(by_registers, by_shared), least(int(max_warps[arch] / warps), max_blocks[arch]))
}

function print_row(arch, name,    key, warps, shared, blocks) {
    key = arch SUBSEP name
    if (!(key in registers) || !(key in threads))
        return fail(name " was not found for " arch ", or has no __launch_bounds__")
    if (name ~ /^attention/ && !(key in mma))
        fail(name " has no tensor-core instructions on " arch)
    warps = threads[key] / 32
    shared = per_block[name] + per_thread[name] * threads[key]
    blocks = resident_blocks(arch, warps, registers[key], shared)
    printf "| `%s` | %d | %d | %d | %d | %d | %.0f%% | %s |\n", name, threads[key], registers[key],
        shared, local[key], blocks, 100 * blocks * warps / max_warps[arch], key in mma ? mma[key] : "-"
}

/^arch = / { arch = $3 }

/Function/ {
    sub(/^.*Function( :)? */, "")
    sub(/:$/, "")
    kernel = name_of($0)
    key = arch SUBSEP kernel
}

# Spills go to the stack. From sm_90 on, SHARED counts the reserved KiB; we have no static arrays.
/REG:/ {
    split($0, field, /[ :]+/)
    for (i = 2; i in field; i += 2)
        used[field[i]] = field[i + 1]
    registers[key] = used["REG"]
    local[key] = used["STACK"] + used["LOCAL"]
    if (local[key] > 0)
        fail(kernel " has " local[key] " bytes of spills or local memory on " arch)
    if (!(arch in built))
        built_list = built_list (built_list ? ", " : "") arch
    built[arch]++
}

/Attribute:/ { attribute = $2 }
/Value:/ && attribute == "EIATTR_MAX_THREADS" { threads[key] = from_hex($2); attribute = "" }
/HMMA/ { mma[key]++ }

END {
    for (a = 1; a <= arch_count; a++) {
        if (!(archs[a] in built))
            continue
        tables++
        printf "### %s\n\n", archs[a]
        print "| kernel | threads | registers | shared bytes | local bytes | blocks per SM | occupancy | HMMA |"
        print "| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |"
        for (r = 1; r <= row_count; r++)
            print_row(archs[a], rows[r])
        print ""
    }
    if (!tables)
        fail("the objects have no code for sm_89 or sm_90: add one to CUDA_ARCHS")
    if (failures) {
        printf "%s", failures | "cat >&2"
        exit 1
    }
    print "None of the " built[arch] " kernels has spills or local memory on " built_list "."
}
