// Ways WAY: locks src/db, and drops the lock.
import java.io.FileInputStream;
import java.nio.channels.FileChannel;
import java.nio.channels.FileLock;
import java.nio.file.*;

public class Ways {
    static Object leak() throws Exception {
        return new FileInputStream("src/db"); // way: collector
    }

    public static void main(String[] way) throws Exception {
        Path path = Path.of("src/db");
        FileLock lock = FileChannel.open(path, StandardOpenOption.CREATE, StandardOpenOption.WRITE).lock();
        if (way[0].equals("copy")) {
            Files.readAllBytes(path); // way: copy
        } else {
            leak();
            for (int i = 0; i < 10; i++) {
                System.gc();
                Thread.sleep(30);
            }
        }
        lock.release();
        System.out.println("ready");
    }
}
