import ij.IJ;
import ij.ImagePlus;
import ij.io.Opener;
import ij.measure.Calibration;
import ij.plugin.FolderOpener;
import ij.process.ImageProcessor;
import java.io.File;
import java.util.Arrays;

/** Prints one line of JSON for each TIFF file or folder: what ImageJ makes of it. */
public class Describe {
    public static void main(String[] paths) {
        for (String path : paths) {
            ImagePlus image = new File(path).isDirectory() ? FolderOpener.open(path) : new Opener().openImage(path);
            Calibration c = image.getCalibration();
            int width = image.getWidth(), area = width * image.getHeight();
            double[] values = new double[area * image.getStackSize()];
            for (int n = 0; n < values.length; n++) {
                ImageProcessor plane = image.getStack().getProcessor(1 + n / area);
                values[n] = c.getCValue((double) plane.getf(n % area));
            }
            double[] steps = {c.frameInterval, c.pixelDepth, c.pixelHeight, c.pixelWidth};
            double[] start = {c.getZ(0), c.getY(0), c.getX(0)};
            System.out.printf(
                "{\"sizes\": %s, \"steps\": %s, \"start\": %s, \"units\": [\"%s\", \"%s\"], \"inverted\": %b, \"values\": %s}%n",
                Arrays.toString(image.getDimensions()), Arrays.toString(steps), Arrays.toString(start),
                c.getTimeUnit(), c.getUnit().replace(IJ.micronSymbol, 'u'), image.isInvertedLut(), Arrays.toString(values));
        }
        System.exit(0);
    }
}
